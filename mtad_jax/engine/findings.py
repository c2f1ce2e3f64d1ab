"""A trace's events and conditions, each placed in time."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from mtad_jax.engine.episodes import Silence, episodes_of
from mtad_jax.engine.fleet import Fleet
from mtad_jax.engine.reasons import reason
from mtad_jax.engine.trace import Trace
from mtad_jax.report.subject import Finding
from mtad_jax.scoring.diagnosis import Event
from mtad_jax.support.clocks import duration

EVENT_CHANNELS = 5


def how_long(kind: str, rows: int, seconds: float | None, interval: float) -> str:
    """`seconds` run from the first row to the last, as in a condition's sentence. An event lasts through its last."""
    if seconds is None:
        return f"{rows:,} row{'s' * (rows > 1)}"
    return duration(max(seconds, 0) + interval * (kind == "anomaly" or rows == 1))


def findings_of(
    fleet: Fleet, name: str, trace: Trace, events: list[Event], attention: Callable[[Event], Any]
) -> list[Finding]:
    seconds = trace.series.row_seconds
    interval = 0 if seconds is None or len(seconds) < 2 else float(np.median(np.diff(seconds)))

    def placed(kind: str, start: int, end: int, why: Callable[[], str], **more: Any) -> Finding:
        span, count = (start, end) if seconds is None else (float(seconds[start]), float(seconds[end])), end - start + 1
        lasted = how_long(kind, count, None if seconds is None else span[1] - span[0], interval)
        when = [_written(time) for time in trace.time_at([start, end])]
        return Finding(name, kind, span, when, lasted, why, rows=(start, end), **more)

    def of_event(event: Event) -> Finding:
        blame = dict(list(event.blame.items())[:EVENT_CHANNELS])
        details = {"channels": list(blame), "shares": list(blame.values()), "severity": event.severity}
        why, maps = functools.partial(reason, fleet, trace, event), functools.partial(attention, event)
        return placed("anomaly", event.start, event.end, why, attention=maps, **details)

    episodes = episodes_of(fleet, trace)
    return [of_event(event) for event in events] + [
        placed(one.kind, one.start, one.end, one.reason.__str__, channels=one.channels) for one in episodes
    ]


def _written(time: Any) -> str:
    return f"{time:.12g}" if isinstance(time, float) else str(time)


def finding_of(silence: Silence) -> Finding:
    def place(trace: Trace, row: int) -> float:
        seconds = trace.series.row_seconds
        return row % len(trace.series.values) if seconds is None else float(seconds[row])

    start, end = place(*silence.start), place(*silence.end)
    when = [_written(trace.time_at([row])[0]) for trace, row in (silence.start, silence.end)]
    lasted = "" if silence.end[0].series.seconds is None else duration(end - start)
    return Finding(silence.entity, "silent", (start, end), when, lasted, silence.reason.__str__)
