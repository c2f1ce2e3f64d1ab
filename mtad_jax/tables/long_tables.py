"""Tables with a row per reading, turned into a row per time and a column per name."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np
import polars as pl

from mtad_jax.errors import listing, require
from mtad_jax.tables import columns, grid
from mtad_jax.tables.dates import as_times, time_kind
from mtad_jax.tables.header import cell_kind
from mtad_jax.tables.numbers import is_no_reading
from mtad_jax.tables.options import MOST_COLUMNS, Layout, ReadOptions, key, tidy
from mtad_jax.tables.records import entity_names, read_times
from mtad_jax.tables.sheet import Sheet, column_names

_NAME = re.compile(
    r" ?(tag|metric|field|variable|sensor|signal|channel|param(eter)?|(data ?)?point|item|kpi|measure(ment)?|attribute"
    r"|property|counter|topic|messgröße|messstelle)[ .-]?(name|id|key|path|type)?|name|key|  name  "
)
_VALUE = re.compile(r" ?(\w+ ?)?(value|reading|wert|valeur|valor|значение|值)( ?[(\[].*)?|val|v")
_QUALITY = re.compile(r"(.*[ .])?(quality|status|state|flags?|qos|valid)( ?(code|detail|text))?|opcquality|q")
_UNIT = re.compile(r"(eng(ineering)? ?)?units?|uom|einheit")
_ABOUT = re.compile(r"description|comment|note|id|index|row|table|result|job|(data ?)?type|column \d+")
_SAMPLE = 20_000


class Shape(NamedTuple):
    """The first of the `names` gives a channel's name, and the others follow it in braces."""

    names: tuple[str, ...]
    value: str
    entity: str | None


class Wide(NamedTuple):
    sheet: Sheet
    shape: Shape
    grid: float | None
    date_order: str | None
    units: dict[str, str]
    left_out: dict[str, str]


def _called(pattern: re.Pattern, names: list[str]) -> list[str]:
    return [name for name in names if pattern.fullmatch(key(name))]


def _is_text(column: pl.Series) -> bool:
    if column.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return False
    sample = column.gather_every(len(column) // 100 + 1).drop_nulls().cast(pl.String)
    kinds = [cell_kind(cell) for cell in sample if not is_no_reading(cell)]
    return kinds.count("text") > kinds.count("number")


def _decides(frame: pl.DataFrame, given: list[str], other: str) -> bool:
    """Whether the `given` columns leave `other` only one value."""
    return frame.select(pl.struct(*given, other).n_unique()).item() == frame.select(pl.struct(given).n_unique()).item()


def _guess(
    frame: pl.DataFrame, free: list[str], times: tuple[str, ...], options: ReadOptions, source: str
) -> tuple[str, str] | None:
    """The name and value columns, if the table is long."""
    if not times or not 2 <= len(free) <= 30:
        return None
    sample = frame.select(free).sample(min(len(frame), _SAMPLE), seed=0)
    free = [name for name in free if name not in _called(_QUALITY, free) + _called(_UNIT, free) + _called(_ABOUT, free)]
    texts = [name for name in free if _is_text(sample[name])]
    names, values = _called(_NAME, free), _called(_VALUE, free)
    names = sorted(
        (name for name in names if sample[name].n_unique() <= len(sample) / 2), key=lambda name: name not in texts
    )
    numbers = [name for name in free if name not in (*texts, *names, *_called(columns.ENTITY_NAME, free))]
    value = values[0] if len(values) == 1 else numbers[0] if len(numbers) == 1 else None
    varying = [name for name in texts if name != value and 1 < sample[name].n_unique() <= len(sample) / 20]
    unnamed = [name for name in varying if name not in _called(columns.ENTITY_NAME, free)]
    if value is None or set(numbers) - {value}:  # a wide table, perhaps of a fleet
        is_tag = values and names and names[0] in texts and re.match(" ?(tag|metric|field)", key(names[0]))
        return (names[0], values[0]) if is_tag else None
    if names := [name for name in names if name != value and (name in texts or values)]:
        return max(names[::-1], key=lambda name: (name in varying, "measurement" not in key(name))), value
    if not unnamed or _decides(frame.head(50 * _SAMPLE), list(times), unnamed[0]):  # a state beside the readings
        return None
    require(
        options.entity_column or len(unnamed) < len(varying),
        f"{source}: the values of {unnamed[0]!r} could be one machine's channels, or machines. Pass --name-column "
        f"{unnamed[0]!r} or --entity-column {unnamed[0]!r}.",
    )
    return unnamed[0], value


def _keys(frame: pl.DataFrame, name: str, others: list[str], entity: str | None) -> tuple[tuple[str, ...], str | None]:
    """The other columns that tell series apart: the entity, and those that join the name."""
    others = [one for one in others if one not in _called(_QUALITY, others) + _called(_ABOUT, others)]
    others = [one for one in others if frame[one].head(grid.SLICE).n_unique() <= min(len(frame), grid.SLICE) / 5]
    series = grid.distinct(frame.select(name, *others, *[entity] * bool(entity)))  # type: ignore[list-item]
    if entity is None:
        apart = [one for one in others if not _decides(series, [name], one) and "measurement" not in key(one)]
        crossed = [one for one in apart if _is_crossed(series, name, one)]
        entity = next(iter(_called(columns.ENTITY_NAME, apart) or crossed), None)
    names = [name]
    for one in others:
        if one != entity and not _decides(series, [*names, *[entity] * bool(entity)], one):  # type: ignore[list-item]
            names.append(one)
    return tuple(names), entity


def _is_crossed(series: pl.DataFrame, name: str, other: str) -> bool:
    """Whether most names come with most of the other's values, as metrics do with machines."""
    pairs = len(series.select(name, other).unique())
    return not series[other].null_count() and pairs >= 0.75 * series[name].n_unique() * series[other].n_unique()


def _shape(sheet: Sheet, times: tuple[str, ...], options: ReadOptions, layout: Layout | None) -> Shape | None:
    frame, present = sheet.frame, sheet.frame.columns
    entity = columns.need(options.entity_column, present, "entity column") if options.entity_column else None
    value = columns.need(options.value_column, present, "value column") if options.value_column else None
    if layout and not options.name_column:
        if (
            layout.value_column
            and columns.find(layout.value_column, present)
            and columns.find(layout.name_columns[0], present)
        ):
            names = tuple(filter(None, (columns.find(name, present) for name in layout.name_columns)))
            entity = entity or columns.find(layout.entity_column or "", present)
            return Shape(names, value or columns.need(layout.value_column, present, "column"), entity)
        if layout.rules < 2 or all(columns.find(name, present) for name in layout.channels[:3]) or not layout.named:
            return None
    taken = {key(name) for name in (*times, *options.ignore, entity or "", value or "")}
    free = [name for name in present if key(name) not in taken]
    if options.name_column:
        given = [options.name_column] if columns.find(options.name_column, present) else options.name_column.split(",")
        names = tuple(columns.need(name, present, "name column") for name in given)
        rest = [name for name in free if name not in names]
        numbers = [name for name in rest if name not in _called(_QUALITY, rest) and not _is_text(frame[name])]
        values = [value] if value else _called(_VALUE, rest) or numbers
        require(len(values) == 1, f"{sheet.source}: which of {listing(rest)} holds the readings? Pass --value-column.")
        name, value = names[0], values[0]
    elif value:
        found = _called(_NAME, free) or [name for name in free if _is_text(frame[name])]
        require(len(found) == 1, f"{sheet.source}: which of {listing(free)} names the readings? Pass --name-column.")
        names, name = (found[0],), found[0]
    elif pair := sheet.long or (_guess(frame, free, times, options, sheet.source) if sheet.named else None):
        names, (name, value) = pair[:1], pair
    else:
        return None
    labels = [
        one
        for one in free
        if one not in (*names, value) and (sheet.long or _is_text(frame[one]) or _called(columns.ENTITY_NAME, [one]))
    ]
    more, entity = _keys(frame, name, labels, entity)
    return Shape(tuple(dict.fromkeys((*names, *more))), value, entity)


def _channel_names(keys: pl.DataFrame) -> list[str]:
    def name(row: tuple) -> str:
        labels = ",".join(
            f"{tidy(column)}={value}" for column, value in zip(keys.columns[1:], row[1:], strict=True) if value
        )
        return tidy(row[0] or "") + f"{{{labels}}}" * bool(labels)

    return [name(row) for row in keys.cast(pl.String).rows()]


def _seconds(
    sheet: Sheet, time: pl.Series, options: ReadOptions, layout: Layout | None
) -> tuple[pl.Series, str | None]:
    """And the order of day and month. Each distinct time is read once, and a slice at a time."""
    if time.dtype != pl.String or time.null_count():
        seconds, order = read_times(time, sheet.source, options, layout)
        return pl.Series(seconds), order
    parts, order = [time], None
    if len(time) > grid.SLICE and time_kind(time[0]) == "both":
        order = read_times(time.gather_every(len(time) // _SAMPLE + 1), sheet.source, options, layout)[1]
        options = dataclasses.replace(options, date_order=options.date_order or order)
        parts = [time.slice(start, grid.SLICE) for start in range(0, len(time), grid.SLICE)]
    seconds_of_parts = []
    for part in parts:
        seconds, used = read_times(spellings := part.unique(maintain_order=True), sheet.source, options, layout)
        seconds_of_parts.append(
            pl.Series(seconds) if len(spellings) == len(part) else part.replace_strict(spellings, seconds)
        )
    return pl.concat(seconds_of_parts), order or used


def widen(sheet: Sheet, options: ReadOptions, layout: Layout | None) -> Wide | None:
    """None if the table isn't long."""
    frame, source = sheet.frame, sheet.source
    if frame.width > 200 and not (options.name_column or sheet.long):
        return None
    spoken_for = {*_called(_VALUE, frame.columns), *_called(_NAME, frame.columns)}
    times = columns.time_columns(frame.gather_every(len(frame) // _SAMPLE + 1), options, layout, spoken_for)
    if (shape := _shape(sheet, times, options, layout)) is None:
        require(
            not options.interval,
            f"--interval is for a table with a row per reading, and {source} has a column per channel.",
        )
        return None
    require(times, f"{source} has a row per reading, but no column of times. Pass --time-column.")
    frame = frame.filter(frame[shape.names[0]].is_not_null()) if frame[shape.names[0]].null_count() else frame
    keys = grid.distinct(frame.select(shape.names))
    require(
        0 < len(keys) <= MOST_COLUMNS,
        f"{source} names {len(keys):,} channels, and the limit is {MOST_COLUMNS:,}. Check --name-column.",
    )
    # Names that differ only in case or spacing are one channel.
    spelt, numbers = _channel_names(keys), dict[str, int]()
    keys = keys.with_columns(
        pl.Series(" channel", [numbers.setdefault(key(name), len(numbers)) for name in spelt], pl.UInt16)
    )
    channels = (
        [next(name for name in spelt if key(name) == own) for own in numbers] if len(numbers) < len(spelt) else spelt
    )
    channel = grid.numbered(frame, keys)

    time, value = columns.joined_time(frame, times) if times[1:] else frame[times[0]], frame[shape.value]
    value = (
        value.cast(pl.Float64).fill_null(np.nan) if value.dtype.is_numeric() else value.cast(pl.String).fill_null("")
    )
    for quality in (name for name in _called(_QUALITY, frame.columns) if frame[name].dtype == pl.String):
        bad = frame[quality].str.contains(r"(?i)^\s*bad").fill_null(False)
        value = value.set(bad, "" if value.dtype == pl.String else np.nan) if bad.any() else value
    seconds, order = _seconds(sheet, time, options, layout)
    long = pl.DataFrame({"seconds": seconds, "channel": channel, "value": value})
    long = long.with_columns(entity=entity_names(frame[shape.entity], source) if shape.entity else pl.lit(0, pl.UInt8))
    step = grid.seconds_of(options.interval) or (
        layout.grid if layout and layout.value_column else grid.needed_step(long)
    )
    wide = grid.pivot(long, len(channels), step, source)

    names = [*times[:1], *[shape.entity] * bool(shape.entity)]
    stamps = as_times(wide["seconds"].to_numpy(), times[0])
    if not step:  # the user's own spelling
        spelling = grid.distinct(pl.DataFrame({"seconds": seconds, "time": time})).unique("seconds", keep="first")
        stamps = wide.select("seconds").join(spelling, "seconds", "left", maintain_order="left")["time"]
    wide = wide.with_columns(stamps.alias("seconds")).drop([] if shape.entity else ["entity"])
    absent = [name for name in (layout.channels if layout else ()) if key(name) not in numbers]
    require(
        not layout or len(absent) < len(layout.channels),
        f"{source} has no reading of {listing(absent)}, which the model was fitted on. It has {listing(channels)}.",
    )
    wide = wide.with_columns(pl.lit(None, pl.Float64).alias(f" {place}") for place in range(len(absent)))
    wide.columns = column_names([*names, *channels, *absent], wide.width, source)

    unit = next((name for name in _called(_UNIT, frame.columns) if name != shape.entity), None)
    pairs = (
        grid.distinct(pl.DataFrame([channel, frame[unit]])).drop_nulls().unique(" channel", keep="first").rows()
        if unit
        else []
    )
    unused = [name for name in frame.columns if name not in (*times, *shape.names, shape.value, shape.entity, unit)]
    left_out = {} if sheet.long else dict.fromkeys(unused, "neither a name nor a value")
    widened = Sheet(wide, source, True, sheet.decimal, order, shape.entity)
    return Wide(widened, shape, step, order, {channels[number]: str(name) for number, name in pairs}, left_out)
