"""JSON: an object on each line, or an array of them. Nested fields are named with dots."""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import polars as pl

from mtad_jax.errors import InputError, require
from mtad_jax.support.notes import note
from mtad_jax.tables.formats.prometheus import from_range_query
from mtad_jax.tables.options import MOST_COLUMNS, ReadOptions
from mtad_jax.tables.sheet import Sheet, renamed

_DEEPEST = 8


def flattened(item: dict, prefix: str = "", depth: int = 0) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in item.items():
        if isinstance(value, dict) and depth < _DEEPEST:
            flat |= flattened(value, f"{prefix}{name}.", depth + 1)
        elif not isinstance(value, dict | list):
            flat[prefix + name] = value
    return flat


def parse_row(line: str | bytes) -> dict[str, Any]:
    try:
        item = json.loads(line)
    except (ValueError, RecursionError):
        item = None
    require(isinstance(item, dict), "it isn't a JSON object")
    return flattened(item)


def _lines(content: bytes, path: Path) -> Iterable[dict[str, Any]]:
    lines = content.rstrip().split(b"\n")
    for number, line in enumerate(lines, 1):
        try:
            yield from [parse_row(line)] if line.strip() else []
        except InputError:
            require(1 < number == len(lines), f"{path}: line {number} isn't a JSON object. Mend it, or remove it.")
            note("files are cut short", path, f"{path}: the last line is cut short, and is skipped.")


def _frame(rows: Iterable[dict[str, Any]], path: Path) -> Sheet:
    columns: dict[str, list[Any]] = {}
    count = 0
    for count, row in enumerate(rows, 1):
        for name, value in row.items():
            cells = columns.setdefault(name, [])
            cells += [None] * (count - 1 - len(cells)) + [value]
        require(len(columns) <= MOST_COLUMNS, f"{path} has over {MOST_COLUMNS:,} fields, which is the limit. Split it.")
    require(columns, f"{path} holds no readings. It needs a JSON object, with a field per channel, for each row.")

    def column(cells: list[Any]) -> pl.Series:
        cells += [None] * (count - len(cells))
        if all(type(cell) is float or cell is None for cell in cells):
            return pl.Series(cells, dtype=pl.Float64)
        return pl.Series([None if cell is None else str(cell) for cell in cells], dtype=pl.String)

    frame = pl.DataFrame({str(place): column(cells) for place, cells in enumerate(columns.values())})
    return renamed(frame, list(columns), str(path))._replace(decimal=".")


def read_json(content: bytes, path: Path, options: ReadOptions) -> Sheet | None:
    if not re.match(rb'\s*(\[\s*)?\{\s*["}]', content[: 2**12]):
        return None
    try:
        whole = json.loads(content)
    except (ValueError, RecursionError) as error:
        if not re.match(rb"\s*\{[^\n]*\}[ \t]*\n", content[: 2**21]):
            raise InputError(f"{path} isn't whole JSON ({str(error)[:100]}). Save it again.") from error
        return _frame(_lines(content, path), path)
    if sheet := from_range_query(whole, str(path)):
        return sheet
    if isinstance(whole, dict):  # the rows may be under one key, such as "data"
        lists = [value for value in whole.values() if isinstance(value, list) and value and isinstance(value[0], dict)]
        whole = lists[0] if len(lists) == 1 else [whole]
    items = [item for item in whole if isinstance(item, dict)]
    require(
        len(items) > 20 or not any(isinstance(value, list) for item in items for value in item.values()),
        f"{path} keeps its readings in lists. Export CSV, or JSON with an object per row.",
    )
    return _frame(map(flattened, items), path)
