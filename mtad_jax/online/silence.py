"""Entities that fall silent while the fleet goes on. The `silent` condition sees only gaps that have ended."""

from collections.abc import Mapping

import numpy as np

from mtad_jax.online.events import SILENT, Event
from mtad_jax.online.trace import Trace
from mtad_jax.pipeline.fleet import Fleet
from mtad_jax.support.clocks import duration


def silent_entities(fleet: Fleet, heard: Mapping[str, float]) -> list[str]:
    """Those that were last `heard` long before the fleet was."""
    now = max(heard.values(), default=0)
    return [name for name, seconds in heard.items() if now - seconds > fleet.entities[name].silence_limit]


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
    if not spans or any(name != trace.model for name, trace in traces.items()):
        return []
    first, last = min(spans, key=lambda name: spans[name][0]), max(spans, key=lambda name: spans[name][1])
    begins, ends, found = (traces[first], 0), (traces[last], -1), []
    for name, fitted in fleet.entities.items():
        span = spans[name] if name in spans else np.full(2, (heard or {}).get(name, spans[first][0]))
        if (quiet := spans[last][1] - span[1]) > fitted.silence_limit:
            since = (traces[name], -1) if name in spans else begins
            found.append(_silence(name, f"for the last {duration(quiet)}", since, ends))
        elif name not in traces and np.isinf(fitted.silence_limit):
            found.append(_silence(name, "at all", begins, ends))
        if heard is None and (late := span[0] - spans[first][0]) > fitted.silence_limit:
            found.append(_silence(name, f"for the first {duration(late)}", begins, (traces[name], 0)))
    return found
