"""The numbers that the charts draw. Long series are reduced by their extremes, so that no peak is lost."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mtad_jax.report.encoding import floats, integers, shades
from mtad_jax.report.subject import Subject
from mtad_jax.report.time_axis import time_axis
from mtad_jax.support.spans import runs

# Budgets are shared among a fleet's entities, which bounds the page's size.
_FLEET_POINTS, _LEAST_POINTS = 120_000, 300
_FLEET_READINGS, _MOST_READINGS, _LEAST_READINGS = 150_000, 3000, 100
_MOST_CHANNELS, _LEAST_CHANNELS = 40, 3
_HEAT_COLUMNS = 1200
_CLOSE_POINTS, _CLOSE_CHANNELS, _CLOSE_MARGIN = 200, 4, 30
_MAP_NODES = 50


def bin_starts(count: int, most: int) -> np.ndarray:
    return np.arange(0, count, -(-count // most))


def peak_rows(values: np.ndarray, most: int) -> np.ndarray:
    """The row of the largest value in each of at most `most` equal bins."""
    width = -(-len(values) // most)
    binned = np.pad(values, (0, -len(values) % width), constant_values=-np.inf).reshape(-1, width)
    return binned.argmax(1) + width * np.arange(len(binned))


def _curve(subject: Subject, name: str, first: int, stop: int, most: int) -> dict[str, Any]:
    """Readings and their usual range, as differences from `base`, which float32 would round away."""
    channel = subject.channels.index(name)
    actual, (low, high) = subject.values[first:stop, channel], subject.usual(slice(first, stop), channel)
    actual = np.where(np.isfinite(actual), actual, np.nan)
    rows = peak_rows(np.nan_to_num(np.abs(actual - np.nan_to_num(low + high) / 2), nan=-1), most)
    base = float(np.nan_to_num(low[0]))
    curves = {"actual": actual[rows], "low": low[rows], "high": high[rows]}
    drawn = {
        curve: floats((values[:1] if (values == values[0]).all() else values) - base)
        for curve, values in curves.items()
    }
    return {"name": name, "unit": subject.units.get(name), "base": base, "rows": integers(first + rows), **drawn}


def close_up(subject: Subject, start: int, end: int, channels: Sequence[str]) -> list[dict[str, Any]]:
    """The first few of the channels, from a little before row `start` to a little after `end`."""
    margin = max(_CLOSE_MARGIN, (end - start) // 2)
    first, stop = max(start - margin, 0), min(end + 1 + margin, len(subject.score))
    drawn = [name for name in channels if name in subject.channels][:_CLOSE_CHANNELS]
    return [_curve(subject, name, first, stop, _CLOSE_POINTS) for name in drawn]


def attention_maps(subject: Subject, maps: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> list[dict[str, Any]]:
    drawn = []
    for name, (before, during) in maps.items():
        window = len(before)
        nodes = np.sort(np.argsort(-np.abs(during - before).sum(0))[:_MAP_NODES])
        before, during = before[np.ix_(nodes, nodes)], during[np.ix_(nodes, nodes)]
        top, change = float(max(before.max(), during.max())), float(np.abs(during - before).max())
        names = [subject.channels[node] if name.startswith("channel") else f"t-{window - 1 - node}" for node in nodes]
        levels = [
            shades(share) for share in (before / top, during / top, 0.5 + (during - before) / (2 * change + 1e-12))
        ]
        drawn.append({"name": name.replace("_", " "), "nodes": names, "shades": levels, "top": top, "change": change})
    return drawn


def subject_payload(subject: Subject, entity_count: int) -> dict[str, Any]:
    score, threshold, count = subject.score, subject.threshold, len(subject.score)
    shown = peak_rows(np.nan_to_num(score, nan=-1), max(_FLEET_POINTS // entity_count, _LEAST_POINTS))
    columns = bin_starts(count, max(min(_HEAT_COLUMNS, 30 * _HEAT_COLUMNS // entity_count), 60))
    highest = (
        np.nan_to_num(np.fmax.reduceat(series, columns)) for series in (subject.contribution, threshold[:, None])
    )
    heat = next(highest) / np.maximum(next(highest), 1e-30)
    ranked = np.argsort(-heat.max(0), kind="stable")[:_MOST_CHANNELS]
    hottest = np.sort(ranked)

    budget = _FLEET_READINGS // entity_count
    names = list(dict.fromkeys([*(subject.targets[index] for index in ranked), *subject.channels]))
    names = names[: int(np.clip(budget // (3 * _LEAST_READINGS), _LEAST_CHANNELS, _MOST_CHANNELS))]
    readings = int(np.clip(budget // len(names), _LEAST_READINGS, _MOST_READINGS))
    return {
        "name": subject.name,
        "count": count,
        "alertRows": int(subject.is_anomaly.sum()),
        "clock": time_axis(subject, entity_count),
        "rows": integers(shown),
        "score": floats(score[shown]),
        "threshold": floats(threshold[shown]),
        "heat": shades(np.sqrt(heat[:, hottest].T)) | {"step": int(columns[1]) if len(columns) > 1 else 1},
        "heatChannels": [subject.targets[index] for index in hottest],
        "curves": [_curve(subject, name, 0, count, readings) for name in names],
        "channelCount": len(subject.channels),
        "spans": (runs(subject.is_anomaly) - [0, 1]).tolist(),
        "labels": None if subject.labels is None else runs(subject.labels).tolist(),
    }
