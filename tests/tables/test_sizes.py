"""Small files that claim a great size."""

import gzip

import numpy as np
import polars as pl
import pytest
import xlsxwriter

from mtad_jax import InputError
from mtad_jax.tables import read_table
from mtad_jax.tables.parsing import decoding
from tests.samples import CHANNELS, cells, readings, text


@pytest.mark.parametrize(
    ("stray", "value"), [("XFD1048576", "x"), ("XFD5", 1), ("ZZ900000", 2.5), ("XFD1048576", None)]
)
def test_a_stray_cell_leaves_a_workbook_readable(tmp_path, stray, value):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(2, 1, CHANNELS)
        for row, values in enumerate(readings(300), 3):
            sheet.write_row(row, 1, values)
        sheet.write(stray, value, book.add_format({"bold": True}))
    table = read_table(tmp_path / "book.xlsx")
    assert table.layout.channels == CHANNELS
    np.testing.assert_array_equal(table.entities["series"].values, readings(300))


def test_a_large_gzip_file_is_measured_and_then_read(tmp_path, monkeypatch):
    (path := tmp_path / "rows.csv.gz").write_bytes(gzip.compress(text(cells(300)).encode()))
    monkeypatch.setattr(decoding, "_CHUNK", 500)
    monkeypatch.setattr(decoding, "_KEPT_UNMEASURED", 2000)
    np.testing.assert_array_equal(read_table(path).entities["series"].values, readings(300))


def test_what_would_not_fit_in_memory_is_refused(tmp_path, monkeypatch):
    (tmp_path / "rows.gz").write_bytes(gzip.compress(b"1,2\n" * 2**20))
    pl.DataFrame({"a": np.zeros(2**20)}).write_parquet(tmp_path / "rows.parquet")
    monkeypatch.setattr(decoding, "memory_left", lambda: 2**22)
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="more memory"):
            read_table(path)


def test_an_array_file_that_lies_about_its_shape_is_refused(tmp_path):
    with (tmp_path / "rows.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**12, 9)})
    with pytest.raises(InputError, match="can't be read"):
        read_table(tmp_path / "rows.npy")
