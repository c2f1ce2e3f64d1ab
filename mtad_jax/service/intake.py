"""New rows are scored and stored, and open or close events. Callers hold `EntityRegistry.changing`."""

import itertools
import math
import time
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from mtad_jax.online.events import ANOMALY, SILENT, UNKNOWN_ENTITY, Event, Tracker, severity
from mtad_jax.pipeline.conditions import unknown_entity
from mtad_jax.report.reasons import how_long
from mtad_jax.service import accepting, explaining
from mtad_jax.service.arrivals import Arrival
from mtad_jax.service.config import LOOKBACK_SECONDS
from mtad_jax.service.entity_registry import EntityRegistry
from mtad_jax.service.health import Health
from mtad_jax.service.naming import is_of_metrics, metric_of
from mtad_jax.service.scorer import Outcome, Scorer, score, stretches
from mtad_jax.service.silence import Silence
from mtad_jax.service.sizing import rows_kept
from mtad_jax.service.store.records import Entity, StoredEvent
from mtad_jax.service.store.row_log import Results
from mtad_jax.support.clocks import HOUR, is_date

_SNAPSHOT_ROWS, _LONGEST_UNREAD = 100, 6 * HOUR
_WARMING_ROWS, _WARMING_MARGIN = 200, 50


class Intake:
    def __init__(self, registry: EntityRegistry, health: Health) -> None:
        self._registry, self._health, self._config = registry, health, registry.config
        self.silence = Silence(registry)
        self.interval = registry.models.interval
        self._rows_kept = rows_kept(self._config, self.interval)
        self.unread: Collection[str] = ()  # the metrics whose queries gave nothing for some of the rows at hand
        self.were_missing: list[StoredEvent] = []  # for the poller, since their readings may yet come
        self.note_changed_queries()

    def note_changed_queries(self) -> None:
        """Models that were fitted before then mustn't read those metrics, which now mean something else."""
        noted: tuple[float, list[str]] = self._registry.database.note("changed_metrics") or (0, [])
        self._changed_at, self._changed = noted

    def is_outdated(self, entity: Entity) -> bool:
        return entity.model is not None and (entity.fitted_at or 0) < self._changed_at

    def as_its_model_reads(self, entity: Entity, arrival: Arrival) -> Arrival:
        if not self.is_outdated(entity):
            return arrival
        is_changed = [metric_of(key) in self._changed for key in arrival.columns]
        return arrival._replace(values=np.where(is_changed, np.nan, arrival.values))

    def _is_real(self, entity: Entity, condition: Event, repeats: np.ndarray | None) -> bool:
        """A dead target's last sample is repeated for a while, and it is then silent and not stuck."""
        channel = next(iter(condition.tally), "")
        unread = (*self.unread, *self._changed * self.is_outdated(entity)) if condition.kind == "missing" else ()
        if channel in entity.accepted.get(condition.kind, ()) or is_of_metrics(channel, unread):
            return False
        if condition.kind != "stuck" or not self._config.source or repeats is None or not repeats[condition.end]:
            return condition.kind != SILENT
        return (condition.rows - 2) * self._config.source.step > LOOKBACK_SECONDS

    def _are_unread(self, entity: Entity, results: Results, conditions: Sequence[Event]) -> np.ndarray | bool:
        """Marks the rows in which an open event's channel can't be read. For some hours, that is no recovery."""
        event = self._registry.open_of(entity, ANOMALY) if self.unread else None
        if not (event and event.channels and (name := event.channels[0]) in results.channels):
            return False
        rows = max((found.rows for found in conditions if found.kind == "missing" and name in found.tally), default=0)
        is_brief = rows * (self.interval or 0) <= _LONGEST_UNREAD and is_of_metrics(name, self.unread)
        return np.isnan(results.readings[:, results.channels.index(name)]) & is_brief

    def _track(self, entity: Entity, dates: np.ndarray, outcome: Outcome) -> Iterator[StoredEvent]:
        """The events that were open or have begun, with their times, and closed if they are over."""
        first, (results, conditions, repeats) = entity.next_row, outcome
        tracker = Tracker(self._registry.open.get(entity.name, []), first, self._config.merge_gap)
        channels = [set(event.tally) for event in tracker.events]
        if results and (alerts := results.is_anomaly | self._are_unread(entity, results, conditions)).any():
            severities = severity(results.score, results.threshold)
            if entity.accepted or entity.followed:
                alerts = alerts & ~accepting.are_accepted(entity, results, conditions)
            tracker.follow_alerts(alerts, severities, results.contribution, results.targets)
        tracker.follow_conditions(found for found in conditions if self._is_real(entity, found, repeats))
        for event, before in itertools.zip_longest(tracker.events, channels):
            if not isinstance(event, StoredEvent):
                since = event.start - first
                event = StoredEvent.opened(
                    entity, event, float(dates[max(since, 0)] + min(since, 0) * (self.interval or 0))
                )
            if event.end >= first:
                event.end_time = max(float(dates[event.end - first]), event.start_time)
            if event.kind != ANOMALY and set(event.tally) != before:
                event.explained_at = -1
            event.closed_at = None if tracker.could_go_on(event, len(dates)) else time.time()
            yield event

    def record(self, entity: Entity, scorer: Scorer | None, event: StoredEvent) -> None:
        seconds = event.end_time - event.start_time if is_date(entity.clock or 0) else None
        before, event.lasted = event.lasted, how_long(event.kind, event.rows, seconds, self.interval or 0)
        event.reason = event.reason.replace(f" for {before}.", f" for {event.lasted}.")
        if event.kind == UNKNOWN_ENTITY:
            event.reason = unknown_entity.describe()
        elif scorer and explaining.is_due(event):
            explaining.explain(self._registry.rows, entity, scorer, event)
        self._registry.record(event)
        if event.kind == "missing" and event.closed_at is not None and self._config.source:
            self.were_missing.append(event)

    def _take(
        self, entity: Entity, arrival: Arrival, dates: np.ndarray, scored: Outcome | None = None
    ) -> Results | None:
        registry, scorer, count = self._registry, self._registry.scorer(entity), len(dates)
        unscored = Outcome(None, [] if self._config.fits else [Event(0, count - 1, kind=UNKNOWN_ENTITY)])
        results, conditions, _ = outcome = (scored or score([scorer], [arrival])[0]) if scorer else unscored
        registry.rows.add(entity, entity.next_row, dates, arrival, results)
        self.silence.heard(entity, dates, [condition.raised for condition in conditions if condition.kind == SILENT])
        events, first = list(self._track(entity, dates, outcome)), entity.next_row
        entity.next_row, entity.last, entity.heard_at = first + count, float(dates[-1]), time.time()
        entity.has_ended = False
        entity.clock = None if math.isnan(arrival.seconds[-1]) else float(arrival.seconds[-1])
        if entity.clock is not None:
            entity.highest_clock = max(float(arrival.seconds.max()), entity.highest_clock or -math.inf)
        for event in sorted(events, key=lambda event: event.start):
            self.record(entity, scorer, event)
        if results:
            entity.ratio = float(results.score[-1] / max(results.threshold[-1], 1e-30))
            self._health.rows_scored += count
        if entity.followed:
            accepting.follow_change(registry, entity, count, self.interval)
        # Staggered, so that no step pays for the whole fleet's.
        if (first + entity.id) // _SNAPSHOT_ROWS != (entity.next_row + entity.id) // _SNAPSHOT_ROWS:
            registry.take_snapshot(entity)
            registry.rows.forget(entity, first - self._rows_kept)  # a request that comes again finds all its rows
        registry.save(entity)
        return results

    def take(self, arrivals: Sequence[Arrival]) -> list[list[Results | None]]:
        """For each entity's arrival, the results of consecutive stretches of its rows. One without a model has none."""
        entities = [self._registry.entity(arrival.entity, arrival.labels) for arrival in arrivals]
        pieces = [stretches(self.as_its_model_reads(*pair)) for pair in zip(entities, arrivals, strict=True)]
        ready = {index: scorer for index, entity in enumerate(entities) if (scorer := self._registry.scorer(entity))}
        firsts = dict(zip(ready, score([*ready.values()], [pieces[index][0] for index in ready]), strict=True))
        return [
            [self._take(entity, part, self._dates(entity, part), firsts.pop(index, None)) for part in pieces[index]]
            for index, entity in enumerate(entities)
        ]

    @staticmethod
    def _dates(entity: Entity, arrival: Arrival) -> np.ndarray:
        """Rows without a date go by when they came."""
        if is_date(arrival.seconds.min()) and is_date(arrival.seconds.max()):
            return arrival.seconds
        return max(time.time(), entity.last or 0) + 1e-3 * np.arange(1, len(arrival.seconds) + 1)

    def adopt(self, entity: Entity, model: str, until: float, keys: list[str]) -> None:
        """Hand an entity to a model that has learnt its rows up to `until`.

        The model first reads the last rows that its forerunner scored, so that an open event stays open. Rows that had
        no model, and are later than `until`, get their scores now.
        """
        registry, waiting = self._registry, None
        if entity.model is None:
            waiting = registry.rows.take_unscored(entity, until)
        firsts = [
            event.start - _WARMING_MARGIN for event in registry.open.get(entity.name, ()) if event.kind == ANOMALY
        ]
        has_rows = entity.model and not self.is_outdated(entity)
        warm_from = min([entity.next_row - _WARMING_ROWS, *firsts]) if has_rows else entity.next_row
        registry.assign(entity, model, registry.models[model].fleet.member_for(entity.name), warm_from, keys)
        if not entity.has_ended:
            registry.take_snapshot(entity)
        if waiting and not entity.has_ended:
            start = 0
            for part in stretches(waiting.arrival):
                self._take(entity, part, waiting.dates[start : (start := start + len(part.seconds))])
        registry.save(entity)
