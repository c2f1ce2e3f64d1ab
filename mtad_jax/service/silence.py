"""Keeps the events of silent entities in the store, and retires them. `online/silence.py` has the rules."""

import math
import time
from collections.abc import Collection, Sequence

import numpy as np

from mtad_jax.online.events import SILENT, Event
from mtad_jax.online.silence import FleetClock, median_clock, quiet_by_own_clock
from mtad_jax.pipeline.conditions.silent import LEAST_SILENT_ROWS
from mtad_jax.service.entity_registry import EntityRegistry
from mtad_jax.service.naming import is_of_metrics
from mtad_jax.service.store.records import Entity, StoredEvent
from mtad_jax.support.clocks import duration, is_date
from mtad_jax.support.progress import log

_NOTICEABLE = 0.02  # of a silence, by which it must have grown to be stored again


def _lasting(event: StoredEvent, until: float) -> StoredEvent:
    event.end_time, event.lasted = until, duration(max(until - event.start_time, 0))
    event.reason = f"no rows came for {event.lasted}."
    return event


class Silence:
    def __init__(self, registry: EntityRegistry) -> None:
        self._registry, self._config, self._started = registry, registry.config, time.time()
        self._unread_since = 0.0
        latest = max((entity.last for entity in registry.entities.values() if entity.last), default=-math.inf)
        self._fleet = FleetClock(latest, registry.database.note("fleet_gaps") or [])

    def note_fleet(self, seconds: np.ndarray, step: float) -> None:
        """Takes the times of all entities' next rows. Where the whole fleet has a gap, Prometheus had stopped."""
        if (fleet := self._fleet.with_gaps_in(seconds, step)) != self._fleet:
            with self._registry.changing():
                self._registry.database.set_note("fleet_gaps", fleet.gaps)
            self._fleet = fleet

    def excuse(self, metrics: Collection[str] | None, since: float, until: float) -> None:
        """The entities that have no other metrics than those couldn't be read in that time. None stands for all."""
        registry, self._unread_since = self._registry, since
        with registry.changing():
            for entity in registry.watched:
                channels = registry.models[entity.model].fleet.channels if entity.model else [""]
                is_unread = metrics is None or all(is_of_metrics(name, metrics) for name in channels)
                if is_unread and not self._open_one(entity):
                    entity.unread_until = until
                    registry.save(entity)

    def _open_one(self, entity: Entity) -> StoredEvent | None:
        return self._registry.open_of(entity, SILENT)

    def _new(self, entity: Entity, start: float, row: int) -> StoredEvent:
        return StoredEvent.opened(entity, Event(max(row - 1, 0), row, kind=SILENT), start)

    def heard(self, entity: Entity, dates: np.ndarray, after_gaps: Sequence[int]) -> None:
        """`after_gaps` are the rows that end a long gap, which may have passed while the service was down."""
        self._fleet, ended = self._fleet._replace(latest=max(self._fleet.latest, float(dates.max()))), []
        if event := self._open_one(entity):
            ended.append(_lasting(event, max(float(dates[0]), event.start_time)))
        newest = max(filter(is_date, (entity.last or 0, entity.highest_clock or 0)), default=0.0)
        for row in () if entity.has_ended or entity.silence_limit is None else after_gaps:
            # A late row leaves no gap behind it.
            start, stop = float(dates[:row].max(initial=newest)), float(dates[row])
            read_from = max(start, entity.unread_until) if stop >= self._unread_since else start
            is_long = start and stop - read_from > (entity.silence_limit or 0)
            is_shared = len(self._registry.entities) > 1 and self._fleet.shares(start, stop)
            if is_long and (row or not event) and not is_shared:
                ended.append(_lasting(self._new(entity, start, entity.next_row + row), stop))
        for gap_event in ended:
            gap_event.closed_at = time.time()
            self._registry.record(gap_event)

    def _judge(self, entity: Entity, until: float, quiet: float, gone: float, is_last: bool = False) -> None:
        """It has had no row `until` then. `quiet` and `gone` are what counts of that, for silence and for retiring.

        A group's members come and go, so only the one that `is_last` of them can be silent.
        """
        registry, limit, event = self._registry, entity.silence_limit, self._open_one(entity)
        if is_member := registry.group_of(entity) is not None:
            limit = registry.models.interval and LEAST_SILENT_ROWS * registry.models.interval
        if entity.last and registry.models.maintenance:
            excused = until - entity.last - registry.models.maintenance.outside(entity.name, entity.last, until)
            quiet, gone = quiet - excused, gone - excused
        if gone > max(self._config.retire, 2 * (limit or 0)):
            with registry.changing():
                if event:
                    event.reason = f"{_lasting(event, max(until, event.end_time)).reason[:-1]}, so it is retired."
                registry.retire(entity)
            log.info("retired %s", entity.name)
        elif entity.has_ended:
            return
        elif is_member and limit and quiet > limit and not (is_last and entity.model):
            with registry.changing():
                registry.end(entity)
        elif event and until - event.end_time > _NOTICEABLE * (until - event.start_time):
            with registry.changing():
                registry.record(_lasting(event, until))
        elif not event and entity.last and limit and quiet > limit:
            with registry.changing():
                registry.close_all(entity)
                registry.record(_lasting(self._new(entity, entity.last, entity.next_row), until))

    def check_at_step(self, now: float, blind_until: float) -> None:
        """`now` is the last step's time. If nobody has had a row, only the time since `blind_until` counts."""
        with self._registry.lock:
            entities = sorted(self._registry.entities.values(), key=lambda entity: entity.last or 0)
            last_of_group = {self._registry.group_of(entity): entity for entity in entities}
            for entity in entities:
                if (last := max(entity.last or now, entity.unread_until)) < now or self._open_one(entity):
                    quiet, group = self._fleet.quiet(last, now, blind_until), self._registry.group_of(entity)
                    self._judge(entity, now, quiet, quiet, bool(group) and last_of_group[group] is entity)

    def make_room(self, count: int, now: float, sending: Collection[str]) -> int:
        """Ends up to so many of the entities that have been quiet longest, and says how many."""
        registry, oldest = self._registry, now - LEAST_SILENT_ROWS * (self._registry.models.interval or math.inf)
        quiet = [one for one in registry.watched if one.name not in sending and (one.last or now) < oldest]
        for entity in (chosen := sorted(quiet, key=lambda entity: entity.last or 0)[:count]):
            with registry.changing():
                registry.end(entity)
        return len(chosen)

    def check_pushers(self) -> None:
        with self._registry.lock:
            entities, now = list(self._registry.entities.values()), time.time()
            dated = {
                entity.name: clock for entity in entities if is_date(clock := entity.highest_clock or entity.clock or 0)
            }
            sending = (one.name for one in self._registry.watched if one.next_row and not self._open_one(one))
            fleet_clock = median_clock([dated[name] for name in sending if name in dated])
            for entity in entities:
                unheard, quiet = now - max(entity.heard_at, self._started), 0.0
                if entity.name in dated:
                    quiet = quiet_by_own_clock(dated[entity.name], fleet_clock, unheard, self._config.delay)
                self._judge(entity, (entity.last or now) + quiet, quiet, unheard)

    def expect_given_fleet(self, first_second: float) -> None:
        """An entity of the given model that never sends a row is silent from the fleet's first."""
        registry, given = self._registry, self._registry.models.given
        if not given or given.fleet.is_shared:
            return
        if given.layout.fleet and is_date(first_second) and registry.database.note("expected") != given.name:
            registry.database.set_note("expected", given.name)
            for name in [name for name in given.fleet.entities if name not in registry.entities]:
                entity = registry.entity(name, {})
                entity.last = entity.clock = first_second
                registry.save(entity)
