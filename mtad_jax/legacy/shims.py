"""Released functions whose work is now done under another interface."""

from pathlib import Path
from typing import Any

import numpy as np

from mtad_jax.online.events import Event
from mtad_jax.online.trace import Trace
from mtad_jax.report.attention import attention_around
from mtad_jax.report.document import subject_of
from mtad_jax.report.drawing import attention_maps, bin_starts, peak_rows, subject_payload
from mtad_jax.report.encoding import floats
from mtad_jax.result import Result

_TIME_MARKS, _EVENT_POINTS, _EVENT_CHANNELS = 2000, 200, 4


def write_report(result: Result, path: Path, min_duration: int = 1, merge_gap: int = 0) -> None:
    result.report(path, min_duration, merge_gap)


def _channel(result: Result, trace: Trace, event: Event, name: str) -> dict[str, Any]:
    margin = max(30, (event.end - event.start) // 2)
    first, stop = max(event.start - margin, 0), min(event.end + 1 + margin, len(trace.rows.score))
    actual = trace.series.values[first:stop, result.fleet.channels.index(name)]
    expected = trace.rows.expected[first:stop, result.channels.index(name)]
    rows = peak_rows(np.nan_to_num(np.abs(actual - expected)), _EVENT_POINTS)
    curves = {"rows": first + rows, "actual": actual[rows], "expected": expected[rows]}
    return {"name": name, "share": event.blame[name]} | {curve: floats(values) for curve, values in curves.items()}


def entity_payload(result: Result, events: list[Event], entity_count: int, labels: np.ndarray | None) -> dict[str, Any]:
    (name,) = result
    fleet, trace = result.fleet, result.traces[name]
    subject = subject_of(fleet, name, trace)._replace(labels=labels)
    marks = bin_starts(len(subject.score), _TIME_MARKS)
    details = [
        {field: getattr(event, field) for field in ("start", "end", "severity")}
        | {"when": [str(time) for time in trace.time_at([event.start, event.end, event.peak])]}
        | {"channels": [_channel(result, trace, event, channel) for channel in event.channels[:_EVENT_CHANNELS]]}
        | {"attention": attention_maps(subject, attention_around(fleet, trace, event.start, event.end))}
        for event in events
    ]
    return subject_payload(subject, entity_count) | {
        "markStep": int(marks[1]) if len(marks) > 1 else 1,
        "marks": [str(time) for time in trace.time_at(marks)],
        "spans": [[event.start, event.end] for event in events],
        "events": details,
    }
