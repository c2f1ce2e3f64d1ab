"""The numbers that the report draws. Long series are reduced by their maxima, so that no peak is lost."""

import base64
from typing import Any

import numpy as np

from mtad_jax.report.subject import Subject
from mtad_jax.scoring.diagnosis import Event
from mtad_jax.support.spans import runs

_FLEET_POINTS, _LEAST_POINTS = 240_000, 500
_FLEET_EVENTS, _LEAST_EVENTS = 300, 3
_FLEET_MAPS = 40
_HEAT_COLUMNS, _HEAT_CHANNELS = 1200, 40
_EVENT_POINTS, _EVENT_CHANNELS = 200, 4
_MAP_NODES = 50
_TIME_MARKS = 2000


def _floats(values: np.ndarray) -> str:
    return base64.b64encode(np.clip(values, -1e38, 1e38).astype("<f4").tobytes()).decode()


def _shades(values: np.ndarray) -> dict[str, Any]:
    """A matrix of numbers from 0 to 1, at a byte each."""
    levels = np.round(255 * np.clip(values, 0, 1)).astype(np.uint8)
    return {"width": values.shape[1], "height": values.shape[0], "bytes": base64.b64encode(levels.tobytes()).decode()}


def bin_starts(count: int, most: int) -> np.ndarray:
    return np.arange(0, count, -(-count // most))


def peak_rows(values: np.ndarray, most: int) -> np.ndarray:
    """The row of the largest value in each of at most `most` equal bins."""
    width = -(-len(values) // most)
    binned = np.pad(values, (0, -len(values) % width), constant_values=-np.inf).reshape(-1, width)
    return binned.argmax(1) + width * np.arange(len(binned))


def _attention(subject: Subject, event: Event) -> list[dict[str, Any]]:
    maps = []
    for name, (before, during) in subject.attention(event).items():
        window = len(before)
        nodes = np.sort(np.argsort(-np.abs(during - before).sum(0))[:_MAP_NODES])
        before, during = before[np.ix_(nodes, nodes)], during[np.ix_(nodes, nodes)]
        top, largest_change = max(before.max(), during.max()), np.abs(during - before).max()
        names = [subject.channels[node] if name.startswith("channel") else f"t-{window - 1 - node}" for node in nodes]
        shades = [
            _shades(before / top),
            _shades(during / top),
            _shades(0.5 + (during - before) / (2 * largest_change + 1e-12)),
        ]
        maps.append(
            {
                "name": name.replace("_", " "),
                "nodes": names,
                "shades": shades,
                "top": float(top),
                "change": float(largest_change),
            }
        )
    return maps


def _event(subject: Subject, event: Event) -> dict[str, Any]:
    margin = max(30, (event.end - event.start) // 2)
    first, stop = max(event.start - margin, 0), min(event.end + 1 + margin, len(subject.score))
    channels = []
    for name, share in list(event.blame.items())[:_EVENT_CHANNELS]:
        channel = subject.channels.index(name)
        actual, (low, high) = subject.values[first:stop, channel], subject.usual(slice(first, stop), channel)
        rows = peak_rows(np.nan_to_num(np.abs(actual - (low + high) / 2)), _EVENT_POINTS)
        curves = {"actual": actual, "low": low, "high": high}
        drawn = {"rows": _floats(first + rows)} | {curve: _floats(values[rows]) for curve, values in curves.items()}
        channels.append({"name": name, "unit": subject.units.get(name), "share": share, **drawn})
    when = subject.times([event.start, event.end, event.peak])
    return {
        "start": event.start,
        "end": event.end,
        "when": when,
        "severity": event.severity,
        "channels": channels,
        "reason": subject.reason(event),
    }


def subject_payload(subject: Subject, entity_count: int) -> dict[str, Any]:
    """The budgets are shared among the fleet's entities, which bounds the page's size."""
    events, labels = subject.events, subject.labels
    score, threshold, contribution = subject.score, subject.threshold, subject.contribution
    shown = peak_rows(score, max(_FLEET_POINTS // entity_count, _LEAST_POINTS))
    marks = bin_starts(len(score), max(min(_TIME_MARKS, 10 * _TIME_MARKS // entity_count), 50))
    columns = bin_starts(len(score), max(min(_HEAT_COLUMNS, 30 * _HEAT_COLUMNS // entity_count), 100))
    heat = (
        np.maximum.reduceat(contribution, columns) / np.maximum(np.maximum.reduceat(threshold, columns), 1e-30)[:, None]
    )
    hottest = np.sort(np.argsort(-heat.max(0))[:_HEAT_CHANNELS])

    worst = sorted(events, key=lambda event: -event.severity)[: max(_FLEET_EVENTS // entity_count, _LEAST_EVENTS)]
    details = [_event(subject, event) for event in worst]
    for detail, event in zip(details[: max(_FLEET_MAPS // entity_count, 1)], worst, strict=False):
        detail["attention"] = _attention(subject, event)
    return {
        "count": len(score),
        "alertRows": int(subject.is_anomaly.sum()),
        "rows": base64.b64encode(shown.astype("<u4").tobytes()).decode(),
        "score": _floats(score[shown]),
        "threshold": _floats(threshold[shown]),
        "markStep": int(marks[1]) if len(marks) > 1 else 1,
        "marks": subject.times(marks),
        "heat": _shades(np.sqrt(heat[:, hottest].T)) | {"step": int(columns[1]) if len(columns) > 1 else 1},
        "heatChannels": [subject.targets[index] for index in hottest],
        "spans": [[event.start, event.end] for event in events],
        "events": sorted(details, key=lambda detail: detail["start"]),
        "labels": None if labels is None else runs(labels).tolist(),
    }
