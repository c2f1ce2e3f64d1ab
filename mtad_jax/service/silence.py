"""Entities that send no rows: they are silent, and later retired."""

import math
import time
from collections.abc import Sequence

import numpy as np

from mtad_jax.online.events import SILENT, Event
from mtad_jax.service.entity_registry import EntityRegistry
from mtad_jax.service.store.records import Entity, StoredEvent
from mtad_jax.support.clocks import duration, is_date
from mtad_jax.support.progress import log

_LEAST_GAP_STEPS, _MOST_GAPS = 5, 100
_NOTICEABLE = 0.02  # of a silence, by which it must have grown to be stored again
_SHARED = 0.8  # of an entity's gap, in which no other had a row either
_OUT_OF_TURN_SECONDS = 10.0  # by which one entity's pushed rows may trail the others', however far back they lie


def _lasting(event: StoredEvent, until: float) -> StoredEvent:
    event.end_time, event.lasted = until, duration(max(until - event.start_time, 0))
    event.reason = f"no rows came for {event.lasted}."
    return event


class Silence:
    def __init__(self, registry: EntityRegistry) -> None:
        self._registry, self._config, self._started = registry, registry.config, time.time()
        self.latest = max((entity.last for entity in registry.entities.values() if entity.last), default=-math.inf)
        self._fleet_gaps: list[list[float]] = registry.database.note("fleet_gaps") or []

    def note_fleet(self, seconds: np.ndarray) -> None:
        """Takes the times of all entities' next rows. Where the whole fleet has a gap, Prometheus had stopped."""
        assert self._config.source
        times = np.unique(np.append(seconds[seconds > self.latest], self.latest))
        places = np.flatnonzero(np.diff(times) > _LEAST_GAP_STEPS * self._config.source.step)
        gaps = [times[index : index + 2].tolist() for index in places if np.isfinite(times[index])]
        if gaps := [gap for gap in gaps if gap not in self._fleet_gaps]:
            with self._registry.changing():
                self._registry.database.set_note("fleet_gaps", known := (self._fleet_gaps + gaps)[-_MOST_GAPS:])
            self._fleet_gaps = known

    def _in_fleets_gaps(self, start: float, stop: float) -> float:
        return sum(max(min(stop, last) - max(start, first), 0) for first, last in self._fleet_gaps)

    def _is_the_fleets(self, start: float, stop: float) -> bool:
        return len(self._registry.entities) > 1 and self._in_fleets_gaps(start, stop) >= _SHARED * (stop - start)

    def _open_one(self, entity: Entity) -> StoredEvent | None:
        return next((event for event in self._registry.open.get(entity.name, ()) if event.kind == SILENT), None)

    def _new(self, entity: Entity, start: float, row: int) -> StoredEvent:
        return StoredEvent.opened(entity, Event(max(row - 1, 0), row, kind=SILENT), start)

    def heard(self, entity: Entity, dates: np.ndarray, after_gaps: Sequence[int]) -> None:
        """`after_gaps` are the rows that end a long gap, which may have passed while the service was down."""
        self.latest, ended = max(self.latest, float(dates.max())), []
        if event := self._open_one(entity):
            ended.append(_lasting(event, max(float(dates[0]), event.start_time)))
        newest = max(filter(is_date, (entity.last or 0, entity.highest_clock or 0)), default=0.0)
        for row in after_gaps:
            start, stop = (
                float(dates[:row].max(initial=newest)),
                float(dates[row]),
            )  # a late row leaves no gap behind it
            is_long = start and stop - start > (entity.silence_limit or 0)
            if is_long and (row or not event) and not self._is_the_fleets(start, stop):
                ended.append(_lasting(self._new(entity, start, entity.next_row + row), stop))
        for gap_event in ended:
            gap_event.closed_at = time.time()
            self._registry.record(gap_event)

    def _judge(self, entity: Entity, until: float, quiet: float, gone: float) -> None:
        """It has had no row `until` then. `quiet` and `gone` are what counts of that, for silence and for retiring."""
        registry, limit, event = self._registry, entity.silence_limit, self._open_one(entity)
        if gone > max(self._config.retire, 2 * (limit or 0)):
            with registry.changing():
                if event:
                    event.reason = f"{_lasting(event, max(until, event.end_time)).reason[:-1]}, so it is retired."
                registry.retire(entity)
            log.info("retired %s", entity.name)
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
            for entity in list(self._registry.entities.values()):
                last = entity.last or now
                unseen = max(min(now, blind_until) - max(self.latest, last), 0)
                quiet = now - last - self._in_fleets_gaps(last, now) - unseen
                self._judge(entity, now, quiet, quiet)

    def check_pushers(self) -> None:
        """By the wall clock, and by how far the fleet's median has got, which one wrong clock can't move."""
        with self._registry.lock:
            entities, now = list(self._registry.entities.values()), time.time()
            dated = {
                entity.name: clock for entity in entities if is_date(clock := entity.highest_clock or entity.clock or 0)
            }
            heard = [
                entity.name
                for entity in entities
                if entity.name in dated and entity.next_row and not self._open_one(entity)
            ]
            fleet_clock = sorted(dated[name] for name in heard)[len(heard) // 2] if heard else -math.inf
            for entity in entities:
                unheard, quiet = now - max(entity.heard_at, self._started), 0.0
                if entity.name in dated:
                    behind = fleet_clock - dated[entity.name] if unheard >= _OUT_OF_TURN_SECONDS else 0
                    quiet = max(unheard - self._config.delay, behind)
                self._judge(entity, (entity.last or now) + quiet, quiet, unheard)

    def expect_given_fleet(self, first_second: float) -> None:
        """An entity of the given model that never sends a row is silent from the fleet's first."""
        registry, given = self._registry, self._registry.models.given
        if given and given.layout.fleet and is_date(first_second) and registry.database.note("expected") != given.name:
            registry.database.set_note("expected", given.name)
            for name in [name for name in given.fleet.entities if name not in registry.entities]:
                entity = registry.entity(name, {})
                entity.last = entity.clock = first_second
                registry.save(entity)
