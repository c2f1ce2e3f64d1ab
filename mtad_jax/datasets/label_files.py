"""The label file beside a test table in a user's own set."""

import re
from pathlib import Path

import numpy as np
import polars as pl

from mtad_jax.errors import require
from mtad_jax.tables import Layout, ReadOptions, Series
from mtad_jax.tables.formats.sources import to_sheet
from mtad_jax.tables.labels import covered_by, labels_in, range_rows
from mtad_jax.tables.ranges import has_ranges
from mtad_jax.tables.schema.columns import find, to_labels
from mtad_jax.tables.schema.records import Records
from mtad_jax.tables.sheet import Sheet

_NO_RANGES = re.compile(rb"\W*(start\W+end\W*)?", re.IGNORECASE)


def _by_position(frame: pl.DataFrame, rows: int, channels: int) -> np.ndarray | None:
    """Labels for each channel, perhaps behind a time, or one column of them behind pandas' row numbers."""
    if frame.width == 2 and frame[-rows:, 0].cast(pl.String).to_list() == list(map(str, range(rows))):
        return to_labels(frame[-rows:, 1])
    columns = [labels for column in frame if (labels := to_labels(column)) is not None]
    is_by_channel = len(frame) == rows and len(columns) == channels >= max(frame.width - 1, 2)
    return np.any(columns, axis=0) if is_by_channel else None


def _from_ranges(sheet: Sheet, test: Records, options: ReadOptions) -> np.ndarray:
    covered = range_rows(sheet, test, None, options)
    assert test.time is not None
    ends = sheet.frame.select(find(name, sheet.frame.columns) for name in ("start", "end"))
    for rows, (start, end) in zip(covered, ends.rows(), strict=True):
        within = f"Give ranges within the test table's own times, {test.time[0]} to {test.time[-1]}"
        require(len(rows), f"{sheet.source}: the range from {start} to {end} holds no test row. {within}.")
    return covered_by(covered, len(test.readings))


def read_label_file(path: Path, test: Series, options: ReadOptions) -> np.ndarray:
    """One label for each row of the test file, in its order."""
    rows = len(test.row)
    if 0 < path.stat().st_size < 20 and _NO_RANGES.fullmatch(path.read_bytes()):
        return np.zeros(rows, bool)
    options = ReadOptions(date_order=options.date_order, label_column=options.label_column)
    sheet = to_sheet(path, options)
    if not options.label_column and (found := _by_position(sheet.frame, rows, test.values.shape[1])) is not None:
        return found
    if not sheet.named and sheet.frame.width == 2 and to_labels(sheet.frame[:, 1]) is None:
        sheet = sheet._replace(frame=sheet.frame.rename(dict(zip(sheet.frame.columns, ("start", "end"), strict=True))))
    seconds = np.arange(rows) if test.seconds is None else test.seconds
    records = Records(pl.DataFrame({"row": test.row}), test.time, seconds, None, None, Layout(()), {})
    return _from_ranges(sheet, records, options) if has_ranges(sheet) else labels_in(sheet, records, options)
