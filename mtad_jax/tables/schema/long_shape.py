"""Whether a table has a row per reading, and which of its columns are the name, the value and the entity."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from mtad_jax.errors import listing, require
from mtad_jax.tables.options import Layout, ReadOptions, key
from mtad_jax.tables.parsing.header import cell_kind
from mtad_jax.tables.parsing.numbers import is_no_reading
from mtad_jax.tables.schema import columns, grid
from mtad_jax.tables.sheet import Sheet

# Headings. A plain name says that the table is long. A loose one does so only beside a heading that means a value.
_PLAIN_NAME = re.compile(
    r"(metric|variable|param(eter)?|kpi|messgröße)[ .-]?(name|id|key|path|type)?|(tag|var|field) ?(name|path)"
)
_LOOSE_NAME = re.compile(
    r"(tag|field|sensor|signal|channel|(data ?)?point|item|measure(ment)?|attribute|property|counter|topic|messstelle)"
    r"[ .-]?(name|id|key|path|type)?|name|key|path|series|entity id|value ?id"
)
_VALUE = re.compile(
    r"((var|tag|raw|real|float|double|int|num(eric)?|mess|metric|sensor|measure|data) ?)?"
    r"(v?value|reading|wert|valeur|valor)( avg| ?[(\[].*)?|значение|值|val|v|amount"
)
QUALITY = re.compile(r"(.*[ .]|opc)?(quality|status|state|flags?|qos|valid(ity)?|dataintegrity)( ?(code|detail|text))?")
UNIT = re.compile(r"(eng(ineering)? ?)?units?|uom|einheit")
_ABOUT = re.compile(r"(numeric ?)?id|index|row|table|ns|num|time ms|value (min|max)|(string|date) ?value|column \d+")
_MACHINE = re.compile(r"(instance|host|node|server|machine|pod)[ -]?(id|name)?")
_SAMPLE, _TIMES_SAMPLED = 20_000, 300
_HARMLESS_CLASHES = 0.02


class Shape(NamedTuple):
    """The first of the `names` gives a channel's name, and the others follow it in braces."""

    names: tuple[str, ...]
    value: str
    entity: str | None


def called(pattern: re.Pattern, names: Sequence[str]) -> list[str]:
    return [name for name in names if pattern.fullmatch(key(name).strip())]


def _is_text(column: pl.Series) -> bool:
    if column.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return False
    sample = column.gather_every(len(column) // 100 + 1).drop_nulls().cast(pl.String)
    kinds = [cell_kind(cell) for cell in sample if not is_no_reading(cell)]
    return kinds.count("text") > kinds.count("number")


def _count(frame: pl.DataFrame, names: Sequence[str]) -> int:
    return frame.select(pl.struct(*names).n_unique()).item()


def decides(frame: pl.DataFrame, given: Sequence[str], other: str) -> bool:
    """Whether the `given` columns leave `other` only one value."""
    return _count(frame, [*given, other]) == _count(frame, given)


def _moments(frame: pl.DataFrame, times: Sequence[str]) -> pl.DataFrame:
    """All the rows of some times, and no exact copies, so that readings which share a time stay together."""
    if times and len(frame) > _SAMPLE:
        frame = frame.filter(frame[times[-1]].is_in(frame[times[-1]].sample(_TIMES_SAMPLED, seed=0).implode()))
    return frame.unique(maintain_order=True)


def _resolves(moments: pl.DataFrame, given: Sequence[str], other: str) -> bool:
    """Whether `other` tells apart many rows that the `given` columns don't."""
    return _count(moments, [*given, other]) - _count(moments, given) > _HARMLESS_CLASHES * len(moments)


def _guess(sheet: Sheet, free: list[str], times: tuple[str, ...], options: ReadOptions) -> tuple[str, str] | None:
    """The name and value columns, if the table is long."""
    if not times or not 2 <= len(free) <= 30:
        return None
    sample = sheet.frame.sample(min(len(sheet.frame), _SAMPLE), seed=0)
    texts = [name for name in free if _is_text(sample[name])]
    numbers = [name for name in free if name not in texts and sample[name].count()]
    few = [name for name in free if sample[name].count() and sample[name].n_unique() <= len(sample) / 2]
    # Home Assistant calls its value the state.
    values = called(_VALUE, numbers) or called(re.compile("state"), numbers) * bool(columns.find("entity_id", free))
    names = [
        name
        for name in called(_PLAIN_NAME, few) + called(_LOOSE_NAME, few) * bool(values)
        if name in texts or re.search(r"(id|tag)$", key(name))
    ]
    name = max(
        names,
        key=lambda column: (sample[column].n_unique() > 1, column in texts, "measurement" not in key(column)),
        default=None,
    )
    others = [
        column for column in numbers if column not in (*values, *names, *called(QUALITY, free), *called(_ABOUT, free))
    ]
    others = [column for column in others if column not in called(columns.ENTITY_NAME, free)]
    moments = _moments(sheet.frame, times)
    if name:
        others = [column for column in others if not decides(sample, [name], column)]
        others = [
            column
            for column in others
            if not (sample[column].n_unique() <= 20 and _resolves(moments, [*times, name], column))
        ]
        if (values and others) or (not values and len(others) != 1) or sample[name].n_unique() < 2:
            return None
        return name, max(values or others, key=lambda column: sample[column].count())
    entities = called(columns.ENTITY_NAME, free) + [options.entity_column] * bool(options.entity_column)
    known = [*times, *filter(None, (columns.find(column or "", sheet.frame.columns) for column in entities))]
    unnamed = [
        column for column in texts if column in few and column not in known and _resolves(moments, known, column)
    ]
    if others or not values or not unnamed:
        return None
    require(
        len(known) > len(times),
        f"{sheet.source}: the values of {unnamed[0]!r} could be one machine's channels, or machines. Pass "
        f"--name-column {unnamed[0]!r} or --entity-column {unnamed[0]!r}.",
    )
    return unnamed[0], values[0]


def _entity(series: pl.DataFrame, name: str, labels: list[str]) -> str | None:
    apart = [column for column in labels if not decides(series, [name], column)]
    if machines := called(_MACHINE, apart):
        return machines[0]
    if name == "__name__" or series[name].n_unique() == 1:  # a device or a mode is then part of one machine
        return None
    pairs = series[name].n_unique() * 0.75
    crossed = (
        column
        for column in apart
        if _count(series.drop_nulls(column), [name, column]) >= pairs * series[column].n_unique()
    )
    named = [column for column in called(columns.ENTITY_NAME, apart) if column not in called(UNIT, apart)]
    return next(iter(named), None) or next((column for column in crossed if "measurement" not in key(column)), None)


def _with_keys(sheet: Sheet, shape: Shape, others: list[str], times: tuple[str, ...]) -> Shape:
    """With the other columns that tell series apart: the entity, and those that join the name."""
    frame, names, entity = sheet.frame, list(shape.names), shape.entity
    labels = others
    if not sheet.long:  # whose formats have nothing but labels
        others = [
            column for column in others if frame[column].head(grid.SLICE).n_unique() <= min(len(frame), grid.SLICE) / 5
        ]
        moments, labels = (
            _moments(frame, times),
            [column for column in called(columns.ENTITY_NAME, others) if key(column) != "unit"],
        )
        for column in sorted(others, key=lambda column: column in called(QUALITY, others)):
            if column not in labels and _resolves(moments, [*times, *names, *labels, *[entity] * bool(entity)], column):  # type: ignore[list-item]
                labels.append(column)
    series = grid.distinct(frame.select(*names, *labels, *[entity] * bool(entity))).drop_nulls(names[0])
    entity = entity or _entity(series, names[0], labels)
    for column in labels:
        if column != entity and not decides(series, [*names, *[entity] * bool(entity)], column):  # type: ignore[list-item]
            names.append(column)
    return Shape(tuple(names), shape.value, entity)


def _as_told(sheet: Sheet, free: list[str], value: str | None, options: ReadOptions) -> tuple[tuple[str, ...], str]:
    frame = sheet.frame
    if options.name_column:
        given = (
            [options.name_column]
            if columns.find(options.name_column, frame.columns)
            else options.name_column.split(",")
        )
        names = [columns.need(name, frame.columns, "name column") for name in given]
    else:
        names = (
            called(_PLAIN_NAME, free)
            or called(_LOOSE_NAME, free)
            or [column for column in free if _is_text(frame[column])]
        )
        require(len(names) == 1, f"{sheet.source}: which of {listing(free)} names the readings? Pass --name-column.")
    rest = [column for column in free if column not in names]
    numbers = [column for column in rest if not _is_text(frame[column])]
    values = (
        [value]
        if value
        else called(_VALUE, rest) or [column for column in numbers if column not in called(QUALITY, rest)] or numbers
    )
    require(len(values) == 1, f"{sheet.source}: which of {listing(rest)} holds the readings? Pass --value-column.")
    return tuple(names), values[0]


def find_shape(sheet: Sheet, times: tuple[str, ...], options: ReadOptions, layout: Layout | None) -> Shape | None:
    present = sheet.frame.columns
    entity = columns.need(options.entity_column, present, "entity column") if options.entity_column else None
    value = columns.need(options.value_column, present, "value column") if options.value_column else None
    if layout and not options.name_column:
        if layout.value_column and all(
            columns.find(column, present) for column in (layout.value_column, layout.name_columns[0])
        ):
            names = tuple(filter(None, (columns.find(name, present) for name in layout.name_columns)))
            entity = entity or columns.find(layout.entity_column or "", present)
            return Shape(names, value or columns.need(layout.value_column, present, "column"), entity)
        if layout.rules < 2 or not layout.named or all(columns.find(name, present) for name in layout.channels[:3]):
            return None
    taken = {key(name) for name in (*times, *options.ignore, entity or "", value or "")}
    free = [name for name in present if key(name) not in taken]
    if options.name_column or value:
        names, value = _as_told(sheet, free, value, options)
    elif pair := sheet.long or (_guess(sheet, free, times, options) if sheet.named else None):
        names, value = pair[:1], pair[1]
    else:
        return None
    return _with_keys(
        sheet, Shape(names, value, entity), [column for column in free if column not in (*names, value)], times
    )
