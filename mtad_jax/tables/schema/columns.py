"""What each column of a sheet is: the time, the entity, a label, a channel, or none of those."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from mtad_jax.errors import InputError, listing, require, require_known
from mtad_jax.support.notes import note
from mtad_jax.tables.options import Layout, ReadOptions, key
from mtad_jax.tables.parsing import numbers
from mtad_jax.tables.parsing.dates import from_numbers, time_kind
from mtad_jax.tables.parsing.header import TIME_NAME, cell_kind
from mtad_jax.tables.parsing.units import take_units
from mtad_jax.tables.sheet import Sheet

ENTITY_NAME = re.compile(
    r"(entity|machine|host|server|device|node|asset|unit|instance|site|station|series|pod|equipment)[ _-]?(id|name)?"
)
_PART_NAME = re.compile(r"(cpu|core|gpu|disk|port|sensor|probe)([ _-]?(id|no|number|index))?")  # numbered, in a column
_LABEL_NAME = re.compile(
    r"(is[ _]?)?(label|labels|anomaly|anomalous|attack|fault|outlier|changepoint|class|y)([ _]label)?|normal/attack"
)
_ID_NAME = re.compile(r"(.*[ _])?(id|uuid)|index|idx|row|#|no\.?|nr\.?|seq|unnamed: \d+")
_NORMAL, _ANOMALOUS = (
    ("0", "0.0", "false", "no", "normal", "ok"),
    ("1", "1.0", "true", "yes", "anomaly", "attack", "fault"),
)


def find(name: str, columns: Iterable[str]) -> str | None:
    return next((column for column in columns if key(column) == key(name)), None)


def need(name: str, columns: Sequence[str], role: str) -> str:
    found = find(name, columns)
    require_known(role, found or name, columns)
    return found or name


def _sample(column: pl.Series) -> list[str]:
    known = column.drop_nulls()
    return [cell for cell in known.gather_every(len(known) // 40 + 1).cast(pl.String) if not numbers.is_missing(cell)]


def _time_kind(column: pl.Series) -> str | None:
    if column.dtype in (pl.Date, pl.Time, pl.Datetime):
        return "date" if column.dtype == pl.Date else "clock" if column.dtype == pl.Time else "both"
    kinds = [time_kind(cell) for cell in _sample(column)] if column.dtype == pl.String else []
    found = [kind for kind in kinds if kind]
    return min(found) if len(found) > len(kinds) / 2 else None


def _is_numeric_time(column: pl.Series, first: bool) -> bool:
    """Numbers are times if their name says so and they run one way, or if they lead the table and are epochs."""
    called_time = TIME_NAME.fullmatch(key(column.name))
    if not (called_time or first) or not (column.dtype.is_numeric() or column.dtype == pl.String):
        return False
    text = column.str.strip_chars().str.replace(",", ".") if column.dtype == pl.String else column
    values = text.cast(pl.Float64, strict=False).drop_nulls().drop_nans().to_numpy()
    if len(values) <= len(column) / 2:
        return False
    seconds = from_numbers(values)
    epochs = seconds.min() > 6e8 and seconds.max() < 4.2e9
    steps, spacing = np.diff(values), np.diff(np.unique(seconds))
    one_way = max((steps >= 0).sum(), (steps <= 0).sum()) >= 0.95 * len(steps)
    even = len(spacing) > 2 and np.isclose(spacing, np.median(spacing), rtol=0.01).mean() > 0.8
    if not called_time or (key(column.name) == "clock" and not epochs):
        return bool(epochs and even and one_way)
    plainly = key(column.name) in ("time", "timestamp", "datetime", "date", "epoch", "ts", "t stamp")
    plainly = plainly or (key(column.name) == "clock" and epochs)
    if plainly:
        return bool(epochs or one_way or (even and len(spacing) > len(steps) / 2))
    return bool((epochs and (even or one_way)) or (one_way and even))


def time_columns(
    frame: pl.DataFrame, options: ReadOptions, layout: Layout | None, spoken_for: set[str]
) -> tuple[str, ...]:
    """One column, a date column and a clock column, or none."""
    if options.time_column:
        names = [options.time_column] if find(options.time_column, frame.columns) else options.time_column.split(",")
        return tuple(need(name, frame.columns, "time column") for name in names)
    if layout and layout.time_columns and all(find(name, frame.columns) for name in layout.time_columns):
        known = tuple(need(name, frame.columns, "time column") for name in layout.time_columns)
        if len(known) == 2 or _time_kind(frame[known[0]]) in ("both", None):
            return known
    free = sorted(
        (name for name in frame.columns if name not in spoken_for), key=lambda name: not TIME_NAME.fullmatch(key(name))
    )
    by_kind: dict[str | None, str] = {}
    for name in free:
        by_kind.setdefault(_time_kind(frame[name]), name)
    date = by_kind.get("date")
    if "both" in by_kind and frame[by_kind["both"]].dtype == pl.Datetime and "clock" in by_kind:
        date = by_kind.pop("both")  # a workbook's dates come as midnights
    if "both" in by_kind:
        return (by_kind["both"],)
    if date and "clock" in by_kind:
        return (date, by_kind["clock"])
    numeric = (name for name in free if _is_numeric_time(frame[name], name == frame.columns[0]))
    chosen = next(numeric, None) or date or by_kind.get("clock")
    return (chosen,) if chosen else ()


def joined_time(frame: pl.DataFrame, names: tuple[str, ...]) -> pl.Series:
    parts = [frame[name].str.strip_chars() if frame[name].dtype == pl.String else frame[name] for name in names]
    if len(parts) == 1:
        return parts[0]
    date, clock = (part.dt.date() if part.dtype == pl.Datetime else part for part in parts[:2])
    return date.cast(pl.String) + " " + clock.cast(pl.String)


def entity_column(frame: pl.DataFrame, options: ReadOptions, layout: Layout | None, times: Sequence[str]) -> str | None:
    if options.entity_column:
        return need(options.entity_column, frame.columns, "entity column")
    if layout and layout.entity_column and (found := find(layout.entity_column, frame.columns)):
        return found
    if layout and not layout.fleet:
        return None
    taken = {key(name) for name in (*options.ignore, *options.keep, *times, *(layout.channels if layout else ()))}
    repeats = bool(times) and frame.select(times).n_unique() < 0.75 * len(frame)
    for column in sorted(frame, key=lambda column: not ENTITY_NAME.fullmatch(key(column.name))):
        called_entity = ENTITY_NAME.fullmatch(key(column.name))
        is_part = _PART_NAME.fullmatch(key(column.name)) and options.rules > 1 and column.n_unique() <= 4096
        if key(column.name) in taken or not (
            called_entity or (repeats and (is_part or "text" in map(cell_kind, _sample(column)[:3])))
        ):
            continue
        count = column.n_unique()
        if called_entity and (layout or key(column.name) == "entity" or 1 < count <= len(frame) / 20):
            return column.name
        if (
            repeats
            and 1 < count <= len(frame) / 20
            and frame.select(*times, column.name).n_unique() > 0.99 * len(frame)
        ):
            return column.name
    return None


def label_column(frame: pl.DataFrame, options: ReadOptions, spoken_for: set[str]) -> str | None:
    if options.label_column:
        return need(options.label_column, frame.columns, "label column")
    return next((column.name for column in frame if column.name not in spoken_for and _is_label(column)), None)


def _is_label(column: pl.Series) -> bool:
    return bool(_LABEL_NAME.fullmatch(key(column.name))) and column.drop_nulls().n_unique() <= 2 + (
        key(column.name) != "y"
    )


def to_labels(column: pl.Series) -> np.ndarray | None:
    """None unless every value plainly means normal or anomalous."""
    cells = column.cast(pl.String).str.strip_chars().str.to_lowercase().str.replace(",", ".")
    return cells.is_in(_ANOMALOUS).to_numpy() if cells.is_in(_NORMAL + _ANOMALOUS).fill_null(False).all() else None


class Readings(NamedTuple):
    columns: dict[str, pl.Series]  # as floats
    left_out: dict[str, str]  # with the reason
    decimal: str | None
    units: Mapping[str, str] = {}


def to_readings(
    sheet: Sheet,
    names: Sequence[str],
    options: ReadOptions,
    layout: Layout | None,
    known_units: Mapping[str, str] | None = None,
) -> Readings:
    """The named columns as floats. Without a `layout` to insist on them, those that are mostly text are left out."""
    frame, left_out = sheet.frame, {}
    columns, texts, measured, units = {}, [], {}, {}
    wanted = {key(name): unit for name, unit in (known_units or {}).items()}
    for name in names:
        column = frame[name]
        if column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null):
            columns[name] = column.cast(pl.Float64)
        elif column.dtype in (pl.String, pl.Categorical, pl.Enum):
            column = column.cast(pl.String)
            if options.rules > 1 and (found := take_units(column, wanted.get(key(name)))):
                column, measured[name], units[name] = found.cells, found, found.unit
            elif column.head(200).str.contains(r"\d\s*%\s*$").any():
                units[name] = "%"
            texts.append(numbers.bare(column))
        else:
            require(not layout, f"{sheet.source}: column {name!r} holds {column.dtype}, not numbers. Check the file.")
            left_out[name] = "not numbers"
    fallback = sheet.decimal or (layout.decimal if layout else None)
    if not fallback and any((column % 1 != 0).any() for column in columns.values() if column.is_finite().any()):
        fallback = "."
    marks, shown = [options.decimal or ""] * len(texts), options.decimal
    if not options.decimal:
        marks, shown = numbers.settle_decimal(texts, fallback, sheet.source)
    for cells, mark in zip(texts, marks, strict=True):
        floats = numbers.to_floats(cells, mark)
        if unread := floats.null_count() - cells.null_count():
            row = int((floats.is_null() & cells.is_not_null()).arg_true()[0])
            example = f"{str(frame[cells.name][row])[:40]!r} in row {row + 1}"
            if unread > floats.count() and not layout:
                left_out[cells.name] = f"text, such as {example}"
                continue
            if unread > floats.count():
                raise InputError(
                    f"{sheet.source}: column {cells.name!r} holds text, such as {example}. It needs numbers."
                )
            note(
                "columns have cells that aren't numbers",
                cells.name,
                f"{sheet.source}: {unread} cells of {cells.name!r} aren't numbers, such as {example}. They "
                "count as gaps.",
            )
        its_unit = measured.get(cells.name)
        columns[cells.name] = floats * its_unit.factor + its_unit.offset if its_unit else floats
    return Readings({name: columns[name] for name in names if name in columns}, left_out, shown, units)


def why_not_a_channel(column: pl.Series, named: bool) -> str | None:
    values = column.to_numpy()
    if not np.isfinite(values).any():
        return "empty"
    if named and _is_label(column):
        return "a label"
    if named and _ID_NAME.fullmatch(key(column.name)) and (values[np.isfinite(values)] % 1 == 0).all():
        return "an id"
    with np.errstate(invalid="ignore"):
        steps = np.diff(values)
    if len(steps) > 10 and (np.abs(steps) == 1).mean() > 0.99 and abs(np.sign(steps).mean()) > 0.97:
        return "a row counter"
    return None


def place_columns(sheet: Sheet, layout: Layout) -> Sheet:
    """Where the sheet or the training table has no names, give the sheet's columns training's names by position."""
    frame = sheet.frame
    if sheet.named and (layout.named or all(find(name, frame.columns) for name in layout.channels)):
        return sheet
    times = time_columns(frame, ReadOptions(), None, set()) if frame.width != len(layout.channels) else ()
    others = [name for name in frame.columns if name not in times]
    if len(others) == len(layout.channels):
        names = dict(zip(others, layout.channels, strict=True)) | {name: f"time {i}" for i, name in enumerate(times)}
    else:
        require(
            frame.width == len(layout.columns),
            f"{sheet.source} has {len(others)} columns to match by position, and the model needs "
            f"{len(layout.channels)}: {listing(layout.channels)}. Give it those columns, in that order.",
        )
        names = dict(zip(frame.columns, layout.columns, strict=True))
    return sheet._replace(frame=frame.rename(names), named=True)
