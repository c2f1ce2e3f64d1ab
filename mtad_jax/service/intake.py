"""New rows are scored and stored, and open or close events. Callers hold `EntityRegistry.changing`."""

import math
import time
from collections.abc import Sequence

import numpy as np

from mtad_jax.engine.episodes import UNKNOWN_ENTITY
from mtad_jax.engine.findings import how_long
from mtad_jax.service import explaining
from mtad_jax.service.arrivals import Arrival
from mtad_jax.service.config import LOOKBACK_SECONDS
from mtad_jax.service.entity_registry import EntityRegistry
from mtad_jax.service.health import Health
from mtad_jax.service.scorer import Held, Scored, Scorer, stretches
from mtad_jax.service.silence import Silence
from mtad_jax.service.store.records import Entity, Incident
from mtad_jax.service.store.row_log import Results
from mtad_jax.service.tracking import Tracker
from mtad_jax.support.clocks import is_date

_SNAPSHOT_ROWS = 100
_FEWEST_KEPT, _MOST_KEPT, _MOST_KEPT_TO_FIT, _UNTIMED_KEPT = 500, 20_000, 100_000, 5000
_WARMING_ROWS, _WARMING_MARGIN = 200, 50
_UNKNOWN = "unknown-entity"


class Intake:
    def __init__(self, registry: EntityRegistry, health: Health) -> None:
        self._registry, self._health, self._config = registry, health, registry.config
        self.silence = Silence(registry)
        given = registry.models.given
        self.interval = self._config.source.step if self._config.source else given and given.layout.interval

    @property
    def rows_kept(self) -> int:
        """Without Prometheus, a refit has no history but the store's."""
        config = self._config
        if not self.interval:
            return _MOST_KEPT if config.refit else _UNTIMED_KEPT
        to_fit = min(config.history / self.interval, _MOST_KEPT_TO_FIT) if config.refit and not config.source else 0
        return int(max(min(config.keep / self.interval, _MOST_KEPT), to_fit, config.least_rows, _FEWEST_KEPT))

    def _is_real(self, held: Held) -> bool:
        """A dead target's last sample is repeated for a while, and it is then silent and not stuck."""
        if held.kind != "stuck" or not self._config.source or not held.all_repeat:
            return held.kind != "silent"
        return (held.stop - held.since - 2) * self._config.source.step > LOOKBACK_SECONDS

    def _track(self, entity: Entity, at: np.ndarray, results: Results | None, held: list[Held]) -> list[Incident]:
        earlier = self._registry.open.get(entity.name, [])
        tracker = Tracker(entity, earlier, at, self.interval or 0, self._config.merge_gap)
        if results:
            tracker.follow_alerts(results)
        for one in sorted(filter(self._is_real, held), key=lambda one: one.start):
            tracker.follow_condition(one)
        tracker.close_those_over()
        return tracker.incidents

    def _record(self, entity: Entity, scorer: Scorer | None, incident: Incident) -> None:
        seconds = incident.last - incident.start if is_date(entity.clock or 0) else None
        before, incident.lasted = incident.lasted, how_long(incident.kind, incident.rows, seconds, self.interval or 0)
        incident.reason = incident.reason.replace(f" for {before}.", f" for {incident.lasted}.")
        if incident.kind == _UNKNOWN:
            incident.reason = UNKNOWN_ENTITY
        elif scorer and explaining.is_due(incident):
            explaining.explain(self._registry.rows, entity, scorer, incident)
        self._registry.record(incident)

    def _take(self, entity: Entity, arrival: Arrival, at: np.ndarray, scored: Scored | None = None) -> Results | None:
        registry, scorer, count = self._registry, self._registry.scorer(entity), len(at)
        unknown = [] if self._config.fits else [Held(_UNKNOWN, None, 0, count, 0, False)]
        results, held = (scored or scorer.score(arrival)) if scorer else (None, unknown)
        registry.rows.add(entity, at, arrival, results)
        self.silence.heard(entity, at, [one.start for one in held if one.kind == "silent"])
        incidents, first = self._track(entity, at, results, held), entity.next_row
        entity.next_row, entity.last, entity.heard_at = first + count, float(at[-1]), time.time()
        entity.clock = None if math.isnan(arrival.seconds[-1]) else float(arrival.seconds[-1])
        if entity.clock is not None:
            entity.highest_clock = max(float(arrival.seconds.max()), entity.highest_clock or -math.inf)
        for incident in sorted(incidents, key=lambda one: one.first_row):
            self._record(entity, scorer, incident)
        if results:
            entity.ratio = float(results.score[-1] / max(results.threshold[-1], 1e-30))
            self._health.rows_scored += count
        # Staggered, so that no step pays for the whole fleet's.
        if (first + entity.id) // _SNAPSHOT_ROWS != (entity.next_row + entity.id) // _SNAPSHOT_ROWS:
            registry.take_snapshot(entity)
            registry.rows.forget(entity, first - self.rows_kept)  # a request that comes again finds all its rows
        registry.save(entity)
        return results

    def take(self, arrivals: Sequence[Arrival]) -> list[list[Results | None]]:
        """For each entity's arrival, the results of consecutive stretches of its rows. One without a model has none."""
        entities = [self._registry.entity(one.entity, one.labels) for one in arrivals]
        scorers = {at: self._registry.scorer(entities[at]) for at, one in enumerate(arrivals) if len(one.seconds) == 1}
        ready = {at: scorer for at, scorer in scorers.items() if scorer}
        scored = dict(zip(ready, Scorer.score_together([*ready.values()], [arrivals[at] for at in ready]), strict=True))
        return [self._take_stretches(entities[at], one, scored.get(at)) for at, one in enumerate(arrivals)]

    def _take_stretches(self, entity: Entity, arrival: Arrival, scored: Scored | None) -> list[Results | None]:
        answers = []
        for part in stretches(arrival):
            at = part.seconds
            if not (is_date(at.min()) and is_date(at.max())):
                at = max(time.time(), entity.last or 0) + 1e-3 * np.arange(1, len(at) + 1)
            answers.append(self._take(entity, part, at, scored))
        return answers

    def adopt(self, entity: Entity, model: str, until: float, keys: list[str]) -> None:
        """Hand an entity to a model that has learnt its rows up to `until`.

        The model first reads the last rows that its forerunner scored, so that an open event stays open. Rows that had
        no model, and are later than `until`, get their scores now.
        """
        registry, waiting = self._registry, None
        if entity.model is None:
            waiting = registry.rows.take_unscored(entity, until)
        firsts = [
            one.first_row - _WARMING_MARGIN for one in registry.open.get(entity.name, ()) if one.kind == "anomaly"
        ]
        warm_from = min([entity.next_row - _WARMING_ROWS, *firsts]) if entity.model else entity.next_row
        registry.assign(entity, model, entity.name, warm_from, keys)
        registry.take_snapshot(entity)
        if waiting:
            start = 0
            for part in stretches(waiting.arrival):
                self._take(entity, part, waiting.at[start : (start := start + len(part.seconds))])
        registry.save(entity)
