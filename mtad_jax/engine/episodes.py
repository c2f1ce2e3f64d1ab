"""Conditions as episodes, each with a sentence."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from mtad_jax.conditions.watch import Holding
from mtad_jax.engine.fleet import Fleet
from mtad_jax.engine.trace import Trace
from mtad_jax.support.clocks import DAY, HOUR, duration
from mtad_jax.support.wording import figures, spoken

TOGETHER = 3  # rows
UNKNOWN_ENTITY = "this entity wasn't in training, so its rows have no score."


class Episode(NamedTuple):
    """From the row at which its cause began to its last, in time order."""

    kind: str
    channels: list[str]
    start: int
    end: int
    reason: str


class Silence(NamedTuple):
    """It runs from one row to another, which may be other entities'."""

    entity: str
    start: tuple[Trace, int]
    end: tuple[Trace, int]
    reason: str

    def frame(self) -> pl.DataFrame:
        times = (trace.time_at([row]) for trace, row in (self.start, self.end))
        return _frame(self.entity, [Episode("silent", [], 0, 0, self.reason)], *times)


def column_names(fleet: Fleet, trace: Trace) -> list[str]:
    return [*fleet.channels, *(() if trace.series.texts is None else trace.series.texts.columns)]


def _grouped(holdings: list[Holding]) -> list[list[Holding]]:
    """One cause is one episode, though its condition may let go in between, or hold in several columns."""
    by_cause: dict[tuple, Holding] = {}
    for one in holdings:
        cause = (one.kind, one.column, one.since)
        by_cause[cause] = by_cause.get(cause, one)._replace(stop=one.stop)
    groups: list[list[Holding]] = []
    for one in sorted(by_cause.values(), key=lambda one: (one.kind, one.since, one.stop)):
        first = groups[-1][0] if groups and one.kind in ("stuck", "missing") else None
        if (
            first
            and first.kind == one.kind
            and max(abs(first.since - one.since), abs(first.stop - one.stop)) <= TOGETHER
        ):
            groups[-1].append(one)
        else:
            groups.append([one])
    return sorted(groups, key=lambda group: group[0].since)


def _pace(trace: Trace, seconds: np.ndarray | None, rows: slice, channel: int) -> str:
    assert trace.context
    plain = trace.readings[rows, channel] - trace.context.season[rows, channel]
    clock, known = np.arange(len(plain)) if seconds is None else seconds[rows] - seconds[rows][0], np.isfinite(plain)
    if known.sum() < 5 or not np.ptp(clock[known]):
        return ""
    unit, size = ("row", 1) if seconds is None else ("day", DAY) if clock[-1] > DAY else ("hour", HOUR)
    slope = size * np.polyfit(clock[known], plain[known], 1)[0]
    return f", at {'+' * bool(slope > 0)}{figures(slope)[0]} per {unit}"


def _lasted(seconds: np.ndarray | None, one: Holding) -> str:
    if seconds is not None and one.since >= 0:
        return duration(max(seconds[one.stop - 1] - seconds[one.since], 0))
    return f"{one.stop - one.since:,} rows"


def sentence(
    fleet: Fleet, trace: Trace, seconds: np.ndarray | None, one: Holding, names: list[str], lasted: str
) -> str:
    start, end, who = max(one.since, 0), one.stop - 1, spoken(names or [""])
    if one.kind == "unknown-entity":
        return UNKNOWN_ENTITY
    if one.kind == "silent":
        return f"no rows came for {lasted}." if one.since >= 0 else "no rows came for a long time before this one."
    if one.kind == "missing":
        return f"{who} had no readings for {lasted}."
    if one.column >= len(fleet.channels):
        assert trace.series.texts is not None
        texts = trace.series.texts[names[0]].gather(trace.input_row[one.start : one.stop]).drop_nulls()
        values = spoken([repr(text) for text in texts.unique(maintain_order=True)])
        return f"{who} was {values}, which training never showed."
    readings = (trace.readings if one.kind == "drift" else trace.series.values)[start : end + 1, one.column]
    known = readings[np.isfinite(readings)]
    last = float(known[-1]) if len(known) else np.nan
    exact = f"{last:.15g}" if abs(last) >= 1e5 else f"{last:.6g}"
    exact = fleet.with_unit(names[0], exact)
    if one.kind == "stuck":
        return f"{who} stayed at {exact if len(names) == 1 else 'one value each'} for {lasted}."
    if one.kind == "new-value":
        return f"{who} was {exact}, which training never showed."
    low, high = trace.usual(fleet.entities[trace.model], slice(start, end + 1), one.column)
    farthest = int(np.nan_to_num(np.abs(readings - (low + high) / 2)).argmax())
    value, *usual = figures(*(float(part[farthest]) for part in (readings, low, high)))
    value, usual[1] = (fleet.with_unit(names[0], number) for number in (value, usual[1]))
    pace = _pace(trace, seconds, slice(start, start + farthest + 1), one.column)
    return f"{who} crept to {value}{pace}, against {usual[0]} to {usual[1]} usual."


def episodes_of(fleet: Fleet, trace: Trace) -> list[Episode]:
    names, episodes = column_names(fleet, trace), []
    seconds = trace.series.row_seconds if trace.holdings else None
    for group in _grouped(trace.holdings):
        first, own = group[0], [names[column] for column in sorted(one.column for one in group) if column >= 0]
        reason = sentence(fleet, trace, seconds, first, own, _lasted(seconds, first))
        episodes.append(Episode(first.kind, own, max(first.since, 0), max(one.stop for one in group) - 1, reason))
    return episodes


def _frame(entity: str, episodes: list[Episode], start: pl.Series, end: pl.Series) -> pl.DataFrame:
    schema: Any = {"entity": pl.String, "kind": pl.String, "channels": pl.List(pl.String), "reason": pl.String}
    frame = pl.DataFrame([(entity, one.kind, one.channels, one.reason) for one in episodes], schema, orient="row")
    return frame.select(pl.exclude("reason"), start.alias("start"), end.alias("end"), "reason")


def silences(fleet: Fleet, traces: Mapping[str, Trace], heard: Mapping[str, float] | None) -> list[Silence]:
    """The entities that sent nothing while the rest of the fleet did. A state knows when each was last `heard`."""
    spans = {
        name: np.zeros(2) if one.series.seconds is None else np.quantile(one.series.seconds, [0, 1])
        for name, one in traces.items()
        if len(one.series.values) and name in fleet.entities
    }
    if not spans or any(name != one.model for name, one in traces.items()):
        return []
    first, last = min(spans, key=lambda name: spans[name][0]), max(spans, key=lambda name: spans[name][1])
    begins, ends, found = (traces[first], 0), (traces[last], -1), []

    def add(entity: str, how_long: str, start: tuple[Trace, int], end: tuple[Trace, int]) -> None:
        found.append(Silence(entity, start, end, f"no rows came {how_long}, while the rest of the fleet sent theirs."))

    for name, fitted in fleet.entities.items():
        limit = float(fitted.conditions.get("silent", {}).get("limit", np.inf))
        own = spans[name] if name in spans else np.full(2, (heard or {}).get(name, spans[first][0]))
        if (quiet := spans[last][1] - own[1]) > limit:
            add(name, f"for the last {duration(quiet)}", (traces[name], -1) if name in spans else begins, ends)
        elif name not in traces and np.isinf(limit):
            add(name, "at all", begins, ends)
        if heard is None and (late := own[0] - spans[first][0]) > limit:
            add(name, f"for the first {duration(late)}", begins, (traces[name], 0))
    return found


def own_episodes(fleet: Fleet, entity: str, trace: Trace) -> pl.DataFrame:
    episodes = episodes_of(fleet, trace)
    return _frame(entity, episodes, *(trace.time_at([getattr(one, at) for one in episodes]) for at in ("start", "end")))
