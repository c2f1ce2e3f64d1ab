"""Results as polars frames, and those as CSV."""

from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from mtad_jax.online.answers import Answers
from mtad_jax.online.events import SILENT, Event, labels_by_row
from mtad_jax.online.trace import Trace
from mtad_jax.pipeline.fleet import Fleet
from mtad_jax.report.reasons import direction, in_column_order, reason

_NAMES, _NUMBERS = pl.List(pl.String), pl.List(pl.Float64)
_OF_EVENTS: Any = {"rows": pl.Int64, "severity": pl.Float64, "channels": _NAMES, "shares": _NUMBERS}


def answers_of(trace: Trace) -> Answers:
    """For the input's rows."""
    return Answers.of(trace.rows, labels_by_row(trace.conditions, len(trace.rows.score))).take(trace.series.place)


def rows_frame(leading: Mapping[str, pl.Series], answers: Answers, targets: Sequence[str]) -> pl.DataFrame:
    frame = pl.DataFrame({**leading, **answers.as_columns(targets)}).with_columns(pl.col(_NAMES).list.join(";"))
    return frame.with_columns(pl.when(pl.col("score").is_not_null()).then("top_channels"))


def _frame(
    entity: str, times: Mapping[str, pl.Series], cells: Sequence[tuple], schema: Mapping[str, Any]
) -> pl.DataFrame:
    details = pl.DataFrame(cells, {**schema, "reason": pl.String}, orient="row")
    return pl.DataFrame({"entity": pl.Series([entity] * len(cells), dtype=pl.String), **times, **details.to_dict()})


def _silence_frame(event: Event) -> pl.DataFrame:
    times = dict(zip(("start", "end"), event.written_times, strict=True))
    return _frame(event.entity, times, [(SILENT, [], event.reason)], {"kind": pl.String, "channels": _NAMES})


def events_frame(fleet: Fleet, traces: Mapping[str, Trace], silences: Sequence[Event], *joining: int) -> pl.DataFrame:
    frames = []
    for entity, trace in traces.items():
        events = trace.events(fleet.targets, *joining)
        times = {end: trace.time_at([getattr(event, end) for event in events]) for end in ("start", "end", "peak")}
        cells = [(*(getattr(event, name) for name in _OF_EVENTS), reason(fleet, trace, event)) for event in events]
        directions = pl.Series("direction", [direction(fleet, trace, event) for event in events], pl.String)
        frames.append(_frame(entity, times, cells, _OF_EVENTS).with_columns(directions))
    if SILENT in fleet.settings.threshold.alert_on:  # an entity that stays down has no row to flag
        frames += [_silence_frame(event).drop("kind").with_columns(peak="end", rows=0) for event in silences]
    return pl.concat(frames, how="diagonal_relaxed")


def conditions_frame(fleet: Fleet, traces: Mapping[str, Trace], silences: Sequence[Event]) -> pl.DataFrame:
    frames = []
    for entity, trace in traces.items():
        events = trace.condition_events
        times = {end: trace.time_at([max(getattr(event, end), 0) for event in events]) for end in ("start", "end")}
        cells = [
            (event.kind, in_column_order(fleet, trace, event.channels), reason(fleet, trace, event)) for event in events
        ]
        frames.append(_frame(entity, times, cells, {"kind": pl.String, "channels": _NAMES}))
    frame = pl.concat([*frames, *map(_silence_frame, silences)], how="vertical_relaxed")
    return frame.select("entity", "kind", "channels", "start", "end", "reason")


def safe_for_spreadsheets(frame: pl.DataFrame) -> pl.DataFrame:
    """Put an apostrophe before any text that a spreadsheet would run as a formula."""
    text = pl.col(pl.String)
    is_formula = text.str.contains(r"^\s*[=+\-@\t\r]") & ~text.str.contains(r"^[-+]?[0-9.,]+([eE][-+]?\d+)?$")
    return frame.with_columns(pl.when(is_formula).then("'" + text).otherwise(text).name.keep())


def write_csv(frame: pl.DataFrame, file: Any) -> None:
    """Lists are joined with semicolons, and their numbers rounded."""
    lists = [name for name, dtype in frame.schema.items() if dtype == pl.List]
    frame = frame.with_columns(pl.col(pl.List(pl.Float64)).list.eval(pl.element().round(3)))
    frame = frame.with_columns(pl.col(lists).cast(pl.List(pl.String)).list.join(";"))
    naive = [name for name, dtype in frame.schema.items() if isinstance(dtype, pl.Datetime) and not dtype.time_zone]
    frame = frame.with_columns(pl.col(naive).dt.to_string("%Y-%m-%d %H:%M:%S%.f"))
    safe_for_spreadsheets(frame.with_columns(pl.col(pl.String).replace("", None))).write_csv(file)
