"""Entities that send no rows: they are silent, and later retired."""

import math
import time
from collections.abc import Callable, Sequence

import numpy as np

from mtad_jax.service.records import Entity, Incident
from mtad_jax.service.roster import Roster
from mtad_jax.support.clocks import duration, is_date
from mtad_jax.support.progress import log

_KIND = "silent"
_SHARED = 0.8  # of an entity's gap, in which no other had a row either
_OUT_OF_TURN_SECONDS = 10.0  # by which one entity's pushed rows may trail the others', however far back they lie


def _lasting(incident: Incident, until: float) -> Incident:
    incident.last, incident.lasted = until, duration(max(until - incident.start, 0))
    incident.reason = f"no rows came for {incident.lasted}."
    return incident


class Silence:
    def __init__(self, roster: Roster) -> None:
        self._roster, self._config, self._started = roster, roster.config, time.time()
        self.latest = max((one.last for one in roster.entities.values() if one.last), default=-math.inf)
        self._fleet_gaps: list[tuple[float, float]] = []

    def note_fleet(self, seconds: np.ndarray) -> None:
        """Takes the times of all entities' next rows. Where the whole fleet has a gap, Prometheus had stopped."""
        times = np.unique(np.append(seconds[seconds > self.latest], self.latest))
        assert self._config.source
        gaps = np.flatnonzero(np.diff(times) > 5 * self._config.source.step)
        self._fleet_gaps = (self._fleet_gaps + [(times[at], times[at + 1]) for at in gaps if np.isfinite(times[at])])[
            -100:
        ]

    def _is_the_fleets(self, start: float, stop: float) -> bool:
        shared = sum(max(min(stop, last) - max(start, first), 0) for first, last in self._fleet_gaps)
        return len(self._roster.entities) > 1 and shared >= _SHARED * (stop - start)

    def _open_one(self, entity: Entity) -> Incident | None:
        return next((one for one in self._roster.open.get(entity.name, ()) if one.kind == _KIND), None)

    def _new(self, entity: Entity, start: float, row: int) -> Incident:
        return Incident(entity.name, entity.labels, _KIND, start, start, max(row - 1, 0), row, time.time())

    def heard(self, entity: Entity, at: np.ndarray, after_gaps: Sequence[int], news_from: float) -> None:
        """`after_gaps` are the rows that end a long gap, which may have passed while the service was down."""
        self.latest, ended = max(self.latest, float(at.max())), []
        if incident := self._open_one(entity):
            ended.append(_lasting(incident, max(float(at[0]), incident.start)))
        for row in after_gaps:
            start, stop = float(at[row - 1]) if row else entity.last, float(at[row])
            if start and (row or not incident) and stop > start and not self._is_the_fleets(start, stop):
                ended.append(_lasting(self._new(entity, start, entity.next_row + row), stop))
        for one in ended:
            one.closed_at = time.time()
            self._roster.record(one, announce=one.last > news_from)

    def _check(self, quiet_for: Callable[[Entity], float], gone_for: Callable[[Entity], float]) -> None:
        roster = self._roster
        with roster.lock:
            for entity in list(roster.entities.values()):
                quiet, limit, incident = quiet_for(entity), entity.silence_limit, self._open_one(entity)
                if gone_for(entity) > max(self._config.retire, 2 * (limit or 0)):
                    with roster.changing():
                        if incident:
                            incident.reason = f"no rows came for {duration(quiet)}, so the entity is retired."
                        roster.retire(entity)
                    log.info("retired %s", entity.name)
                elif (
                    entity.last
                    and limit
                    and quiet > limit
                    and (not incident or quiet > 1.02 * (incident.last - incident.start))
                ):
                    with roster.changing():
                        if not incident:
                            roster.close_all(entity)
                        roster.record(
                            _lasting(incident or self._new(entity, entity.last, entity.next_row), entity.last + quiet)
                        )

    def check_at_step(self, now: float) -> None:
        """`now` is the time of the last step that Prometheus has answered for."""

        def quiet_for(entity: Entity) -> float:
            return now - (entity.last or now)

        self._check(quiet_for, quiet_for)

    def check_pushers(self) -> None:
        """By the wall clock, and by how far the rest of the fleet has got."""

        def unheard_for(entity: Entity) -> float:
            return time.time() - max(entity.heard_at, self._started)

        def quiet_for(entity: Entity) -> float:
            if entity.clock is None or not is_date(entity.clock):
                return 0
            is_out_of_turn = unheard_for(entity) < _OUT_OF_TURN_SECONDS
            return max(unheard_for(entity) - self._config.delay, 0 if is_out_of_turn else fleet_clock - entity.clock)

        with self._roster.lock:
            # The median of those that are heard, so that one wrong clock can't silence the others.
            heard = [one for one in self._roster.entities.values() if one.next_row and one.clock]
            last_heard = max((one.heard_at for one in heard), default=0)
            clocks = sorted(one.clock or 0 for one in heard if last_heard - one.heard_at < _OUT_OF_TURN_SECONDS)
            fleet_clock = clocks[len(clocks) // 2] if clocks else -math.inf
            self._check(quiet_for, unheard_for)

    def expect_given_fleet(self, first_second: float) -> None:
        """An entity of the given model that never sends a row is silent from the fleet's first."""
        roster, given = self._roster, self._roster.shelf.given
        if given and given.layout.fleet and is_date(first_second) and roster.database.note("expected") != given.name:
            roster.database.set_note("expected", given.name)
            for name in [name for name in given.fleet.entities if name not in roster.entities]:
                entity = roster.entity(name, {})
                entity.last = entity.clock = first_second
                roster.save(entity)
