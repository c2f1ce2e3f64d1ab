"""Ranges of time as a user types them or lists them in a file, and the rows of a table that they hold."""

import fnmatch
import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from mtad_jax.errors import InputError, require
from mtad_jax.support import zones
from mtad_jax.support.alert_settings import RANGE_HINT
from mtad_jax.support.by_channel import EVERY
from mtad_jax.support.clocks import DAY, is_date
from mtad_jax.tables.formats.sources import to_sheet
from mtad_jax.tables.options import ReadOptions
from mtad_jax.tables.parsing.dates import parse_time, time_kind, zone_of, zone_of_cell
from mtad_jax.tables.schema.columns import find
from mtad_jax.tables.sheet import Sheet
from mtad_jax.tables.table import Series, Table


class Range(NamedTuple):
    """In seconds, or in rows where there are no times, with both ends. `entity` is a name or a pattern."""

    start: float
    end: float
    entity: str = EVERY

    def is_of(self, entity: str) -> bool:
        return self.entity in (EVERY, entity) or fnmatch.fnmatchcase(entity, self.entity.replace("[", "[[]"))

    def holds(self, series: Series) -> np.ndarray:
        """Marks the input rows."""
        times = series.place if series.seconds is None else series.seconds
        return (times >= self.start) & (times <= self.end)


class Timekeeping(NamedTuple):
    """How typed times are read. One without a zone is in `zone`, or else in that of the `sample`'s nearest row."""

    zone: str | None = None
    date_order: str | None = None
    usual_order: str | None = None
    sample: Series | None = None

    @classmethod
    def of(cls, table: Table, date_order: str | None) -> "Timekeeping":
        sample = next((series for series in table.entities.values() if series.seconds is not None), None)
        return cls(table.layout.timezone, date_order, table.layout.date_order, sample)

    def _zone_at(self, seconds: float) -> str | None:
        """A file's offsets change with the clocks."""
        if self.zone or self.sample is None or self.sample.seconds is None or not len(self.sample.seconds):
            return self.zone
        return zone_of(self.sample.time.slice(int(np.abs(self.sample.seconds - seconds).argmin()), 1))

    def _seconds(self, typed: Any, is_end: bool) -> float:
        if typed is None or typed == "":
            return np.inf if is_end else -np.inf
        seconds = parse_time(typed, self.date_order, self.usual_order)
        seconds += (DAY - 1e-3) * (is_end and time_kind(str(typed)) == "date")
        if is_date(seconds) and zone_of_cell(str(typed)) is None and (zone := self._zone_at(seconds)):
            return float(zones.readings_of(np.array([seconds]), zone)[is_end][0])
        return seconds

    def range(self, start: Any, end: Any, entity: str = EVERY, verb: str = "read the range") -> Range:
        """An end that is a date includes all that day. Either may be left open."""
        typed = f"{'' if start is None else start}..{'' if end is None else end}"
        try:
            found = Range(self._seconds(start, False), self._seconds(end, True), entity)
        except InputError as error:
            raise InputError(f"can't {verb} {typed!r}: {error}. {RANGE_HINT}") from None
        require(found.start <= found.end, f"can't {verb} {typed!r}: it ends before it starts. Swap its ends.")
        return found

    def windows(self, typed: Sequence[tuple[str, str, str]]) -> tuple[Range, ...]:
        return tuple(self.range(*window, verb="read the maintenance window") for window in typed)


def is_frame(given: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return isinstance(given, pl.DataFrame) or bool(pandas and isinstance(given, pandas.DataFrame))


def has_ranges(sheet: Sheet) -> bool:
    return bool(find("start", sheet.frame.columns) and find("end", sheet.frame.columns))


def listed_ranges(sheet: Sheet, entity_column: str | None = None) -> list[tuple[Any, Any, str, Any]]:
    """The start, end, entity and verdict in each row. A row of `mtad detect --incidents` names several entities."""
    frame = sheet.frame
    require(has_ranges(sheet), f"{sheet.source} needs the columns start and end, and may have entity too.")
    entity = find(entity_column or "entity", frame.columns) or find("entity", frame.columns)
    names = find("start", frame.columns), find("end", frame.columns), entity or find("entities", frame.columns)
    columns = [
        frame[name].to_list() if name else [None] * len(frame) for name in (*names, find("verdict", frame.columns))
    ]
    return [
        (start, end, str(name).strip().removeprefix("'") or EVERY, verdict)
        for start, end, named, verdict in zip(*columns, strict=True)
        for name in (
            named
            if isinstance(named, list)
            else [named]
            if entity and named is not None
            else str(named or "").split(";")
        )
    ]


def _is_file(given: Any) -> bool:
    """A range has two dots in it, and so may a path."""
    if not isinstance(given, str):
        return isinstance(given, Path)
    return len(given) < 250 and (Path(given).is_file() or Path(given).suffix.lower() in (".csv", ".txt", ".tsv"))


def lists_no_range(given: Any) -> bool:
    """Whether it is a file or a frame with nothing but the headings of ranges."""
    if is_frame(given):
        return not len(given)
    is_small = Path(given).is_file() and Path(given).stat().st_size < 200
    return is_small and bool(re.fullmatch(rb"(?i)(\W*(entity|start|end|verdict))*\W*", Path(given).read_bytes()))


def _windows_in(given: Any) -> list:
    if lists_no_range(given):
        return []
    return [row[:3] for row in listed_ranges(to_sheet(given, ReadOptions(), "the maintenance table"))]


def _dates_in(path: str | Path) -> list[str]:
    """The first cell of each line that has a digit in it."""
    try:
        lines = Path(path).read_text(encoding="utf-8-sig", errors="replace").splitlines()
    except OSError as error:
        raise InputError(f"can't read the holidays in {path}: {error.strerror}. Check the path.") from error
    cells = [line.partition("#")[0].replace(";", ",").replace("\t", ",").split(",")[0].strip(' "') for line in lines]
    try:
        days = [parse_time(cell, None) for cell in cells if any(map(str.isdigit, cell))]
    except InputError as error:
        raise InputError(f"{path}: {str(error).partition('. Pass')[0]}. Write each line as 2025-12-24.") from None
    require(days and all(map(is_date, days)), f"{path} isn't a list of dates. Write each line as 2025-12-24.")
    return np.array(days).astype("M8[s]").astype("M8[D]").astype(str).tolist()


def _with_contents(given: Any, read: Any) -> Any:
    def is_source(item: Any) -> bool:
        return _is_file(item) or is_frame(item)

    if not isinstance(given, list | tuple):
        return read(given) if is_source(given) else given
    return [part for item in given for part in (read(item) if is_source(item) else [item])]


def with_files_read(changes: Mapping[str, Any]) -> dict[str, Any]:
    """Settings by dotted name, with the contents of any files of holidays or of maintenance windows."""
    readers = {"alerts.holidays": _dates_in, "alerts.maintenance": _windows_in}
    return {name: _with_contents(value, readers[name]) if name in readers else value for name, value in changes.items()}
