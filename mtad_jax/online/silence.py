"""Entities that fall silent while the fleet goes on. The `silent` condition sees only gaps that have ended."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mtad_jax.online.events import SILENT, Event
from mtad_jax.online.maintenance import Maintenance
from mtad_jax.online.trace import Trace
from mtad_jax.pipeline.fleet import Fleet
from mtad_jax.support.clocks import duration

_LEAST_GAP_STEPS, _MOST_GAPS = 5, 100
_SHARED = 0.8  # of an entity's gap, in which no other had a row either
_OUT_OF_TURN_SECONDS = 10.0  # by which one entity's pushed rows may trail the others', however far back they lie


class FleetClock(NamedTuple):
    """How far a fleet's rows have got, and the `gaps` in which none came. Those are no entity's silence."""

    latest: float
    gaps: list[list[float]]

    def with_gaps_in(self, seconds: np.ndarray, step: float) -> "FleetClock":
        """`seconds` are the times of all entities' next rows."""
        times = np.unique(np.append(seconds[seconds > self.latest], self.latest))
        places = np.flatnonzero(np.diff(times) > _LEAST_GAP_STEPS * step)
        found = [times[index : index + 2].tolist() for index in places if np.isfinite(times[index])]
        return self._replace(gaps=(self.gaps + [gap for gap in found if gap not in self.gaps])[-_MOST_GAPS:])

    def _in_gaps(self, start: float, stop: float) -> float:
        return sum(max(min(stop, last) - max(start, first), 0) for first, last in self.gaps)

    def shares(self, start: float, stop: float) -> bool:
        """Whether the whole fleet had the gap."""
        return self._in_gaps(start, stop) >= _SHARED * (stop - start)

    def quiet(self, last: float, now: float, blind_until: float) -> float:
        """The seconds that count since an entity's `last` row. If nobody sent any, none before `blind_until` do."""
        return now - last - self._in_gaps(last, now) - max(min(now, blind_until) - max(self.latest, last), 0)


def median_clock(clocks: Sequence[float]) -> float:
    """How far entities that each keep their own time have got. One wrong clock can't move it."""
    return sorted(clocks)[len(clocks) // 2] if clocks else -math.inf


def quiet_by_own_clock(clock: float, fleet_clock: float, unheard: float, delay: float) -> float:
    """For pushed rows: the wall clock's seconds since the entity was heard, or how far it is behind the fleet."""
    return max(unheard - delay, fleet_clock - clock if unheard >= _OUT_OF_TURN_SECONDS else 0)


def silent_entities(fleet: Fleet, heard: Mapping[str, float], maintenance: Maintenance) -> list[str]:
    """Those that were last `heard` long before the fleet was."""
    if fleet.is_shared:  # its members come and go
        return []
    now, limits = max(heard.values(), default=0), {name: fleet.entities[name].silence_limit for name in heard}
    late = [name for name, seconds in heard.items() if now - seconds > limits[name]]
    return [name for name in late if maintenance.outside(name, heard[name], now) > limits[name]]


def _silence(entity: str, how_long: str, *ends: tuple[Trace, int]) -> Event:
    """It runs from one row to another, which may be other entities'."""
    start, end = (
        row % len(trace.series.values) if trace.row_seconds is None else float(trace.row_seconds[row])
        for trace, row in ends
    )
    reason, times = (
        f"no rows came {how_long}, while the rest of the fleet sent theirs.",
        [trace.time_at([row]) for trace, row in ends],
    )
    return Event(0, -1, kind=SILENT, entity=entity, start_time=start, end_time=end, reason=reason, written_times=times)


def silences(fleet: Fleet, traces: Mapping[str, Trace], heard: Mapping[str, float] | None) -> list[Event]:
    """At the start and at the end of a table. A state knows when each entity was last `heard` before it."""
    spans = {
        name: np.zeros(2) if trace.series.seconds is None else np.quantile(trace.series.seconds, [0, 1])
        for name, trace in traces.items()
        if len(trace.series.values) and name in fleet.entities
    }
    if not spans or fleet.is_shared or any(name != trace.model for name, trace in traces.items()):
        return []
    first, last = min(spans, key=lambda name: spans[name][0]), max(spans, key=lambda name: spans[name][1])
    begins, ends, found = (traces[first], 0), (traces[last], -1), []
    outside = Maintenance.of(fleet).outside
    for name, fitted in fleet.entities.items():
        span = spans[name] if name in spans else np.full(2, (heard or {}).get(name, spans[first][0]))
        if outside(name, span[1], spans[last][1]) > fitted.silence_limit:
            quiet = spans[last][1] - span[1]
            since = (traces[name], -1) if name in spans else begins
            found.append(_silence(name, f"for the last {duration(quiet)}", since, ends))
        elif name not in traces and np.isinf(fitted.silence_limit):
            found.append(_silence(name, "at all", begins, ends))
        if heard is None and outside(name, spans[first][0], span[0]) > fitted.silence_limit:
            late = span[0] - spans[first][0]
            found.append(_silence(name, f"for the first {duration(late)}", begins, (traces[name], 0)))
    return found
