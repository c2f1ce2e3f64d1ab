"""A file as people really save it gives the clean file's result, through both fit and detect."""

import datetime
import gzip
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st

from mtad_jax import Detector
from mtad_jax.tables import ReadOptions, read_table
from tests.samples import CHANNELS, cells, readings, text, times

TRAIN, TEST = cells(300), cells(120, 300, fault=(60, 70))


def retimed(spell):
    return lambda rows: [rows[0], *([spell(datetime.datetime.fromisoformat(row[0])), *row[1:]] for row in rows[1:])]


def spelt(pattern):
    return retimed(lambda time: time.strftime(pattern))


def epoch(unit):
    return retimed(lambda time: str(int(time.replace(tzinfo=datetime.UTC).timestamp()) * unit))


def numbers(spell):
    return lambda rows: [rows[0], *([row[0], *map(spell, row[1:])] for row in rows[1:])]


def extra(name, cell):
    return lambda rows: [[name, *rows[0]], *([cell(index), *row] for index, row in enumerate(rows[1:]))]


TIMES = {
    "ISO with T and Z": spelt("%Y-%m-%dT%H:%M:%S.000Z"),
    "zone offsets": spelt("%Y-%m-%d %H:%M:%S+05:30"),
    "day first": spelt("%d/%m/%Y %H:%M"),
    "month first with AM": spelt("%m/%d/%y %I:%M:%S %p"),
    "dotted dates": spelt("%d.%m.%Y %H:%M"),
    "month names": spelt("%a %d-%b-%Y %H:%M"),
    "compact dates": spelt("%Y%m%d%H%M%S"),
    "epoch seconds": epoch(1),
    "epoch milliseconds": epoch(10**3),
    "epoch nanoseconds": epoch(10**9),
}
SHAPES = {
    "title rows": lambda rows: [["Plant 7 export"], ["Created", "2024-03-15"], [], *rows],
    "a units row": lambda rows: [rows[0], ["", "°C", "hPa", "l/s"], *rows[1:]],
    "empty rows": lambda rows: [*rows[:9], [], [""] * 4, *rows[9:], [], []],
    "stray spaces": lambda rows: [[f" {cell} " for cell in row] for row in rows],
    "letter case": lambda rows: [[name.upper() for name in rows[0]], *rows[1:]],
    "quotes": lambda rows: [[f'"{cell}"' for cell in row] for row in rows],
    "a trailing delimiter": lambda rows: [[*row, ""] for row in rows],
    "a footer": lambda rows: [*rows, ["End of report"]],
}
EDITS = {
    **TIMES,
    **SHAPES,
    "no header": lambda rows: rows[1:],
    "no time": lambda rows: [row[1:] for row in rows],
    "date and time apart": lambda rows: [["Date", "Time", *rows[0][1:]], *(r[0].split() + r[1:] for r in rows[1:])],
    "a total row": lambda rows: [*rows, ["Total", "1.5", "2.5", "3.5"]],
    "underscores": lambda rows: [[name.replace(" ", "_") for name in rows[0]], *rows[1:]],
    "full-width digits": numbers(lambda cell: cell.replace("7", "\uff17")),
    "a repeated header": lambda rows: [*rows[:50], rows[0], *rows[50:]],
    "thousands marks": numbers(lambda cell: f'"{float(cell):,.2f}"'),
    "exponents": numbers(lambda cell: f"{float(cell):.7E}"),
    "a row counter": extra("", str),
    "an id": extra("sensor_id", lambda index: "4711"),
    "a text column": extra("note", lambda index: "checked" if index % 9 else '"odd, very"'),
    "a label column": extra("is_anomaly", lambda index: str(int(index % 50 == 0))),
}


def frame(rows):
    return pl.read_csv(text(rows).encode(), try_parse_dates=True)


def saved(save):
    def to_bytes(rows):
        save(rows, file := io.BytesIO())
        return file.getvalue()

    return to_bytes


def workbook(rows, file):
    with xlsxwriter.Workbook(file, {"default_date_format": "yyyy-mm-dd hh:mm"}) as book:
        sheet = book.add_worksheet()
        for index, row in enumerate([["Plant 7"], [], rows[0], ["", "°C", "hPa", "l/s"], *frame(rows).rows()]):
            sheet.write_row(index, 0, row)


FILES = {name: lambda rows, edit=edit: text(edit(rows)).encode() for name, edit in EDITS.items()} | {
    **{
        name: lambda rows, name=name: text(rows).encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")
    },
    "CRLF": lambda rows: text(rows, end="\r\n").encode(),
    "CR": lambda rows: text(rows, end="\r").encode(),
    "tabs": lambda rows: text(rows, "\t").encode(),
    "decimal commas": lambda rows: text(rows, ";").replace(".", ",").encode(),
    "Excel's hint": lambda rows: b"sep=;\n" + text(rows, ";").encode(),
    "gzip": lambda rows: gzip.compress(text(rows).encode()),
    "parquet": saved(lambda rows, file: frame(rows).write_parquet(file)),
    "xlsx": saved(workbook),
    "npy": saved(lambda rows, file: np.save(file, frame(rows).drop("time").to_numpy())),
}
OBJECTS = {
    "array": lambda rows: frame(rows).drop("time").to_numpy(),
    "lists": lambda rows: frame(rows).drop("time").rows(),
    "polars": frame,
    "pandas": lambda rows: pd.read_csv(io.StringIO(text(rows))),
    "pandas with an index": lambda rows: pd.read_csv(io.StringIO(text(rows)), index_col=0, parse_dates=True),
}


@pytest.fixture(scope="module")
def clean():
    detector = Detector("linear").fit(frame(TRAIN))
    return detector, detector.detect(frame(TEST))


@pytest.mark.parametrize("kind", [*FILES, *OBJECTS])
def test_a_variant_gives_the_clean_result(kind, clean, tmp_path):
    def variant(rows, name):
        if kind in OBJECTS:
            return OBJECTS[kind](rows)
        (tmp_path / name).write_bytes(FILES[kind](rows))
        return tmp_path / name

    detector, expected = clean
    fitted, test = Detector("linear").fit(variant(TRAIN, "train")), variant(TEST, "test")
    for model, data in ((fitted, test), (detector, test), (fitted, frame(TEST))):
        np.testing.assert_allclose(model.detect(data).score, expected.score, rtol=1e-5)
    assert kind not in TIMES or fitted.layout_.interval == 600


@given(
    spelling=st.sampled_from(list(TIMES)),
    shapes=st.lists(st.sampled_from(list(SHAPES)), unique=True, max_size=2),
    form=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("|", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n"]),
    seed=st.integers(0, 99),
)
def test_variants_combine(tmp_path_factory, spelling, shapes, form, encoding, end, seed):
    rows = TIMES[spelling](numbers(lambda cell: cell.replace(".", form[1]))(cells(150, seed=seed)))
    for shape in sorted(shapes, key=lambda name: (name == "title rows", name != "letter case")):
        rows = SHAPES[shape](rows)
    path = tmp_path_factory.mktemp("combined") / "table.csv"
    path.write_bytes(text(rows, form[0], end).encode(encoding))
    table = read_table(path)
    (series,) = table.entities.values()
    assert [name.lower() for name in table.layout.channels] == [name.lower() for name in CHANNELS]
    np.testing.assert_array_equal(series.values, readings(150, seed=seed))
    np.testing.assert_allclose(np.diff(series.seconds), 600)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=9), st.sampled_from(".,"))
def test_every_digit_of_any_number_survives(tmp_path_factory, values, mark):
    rows = [[str(time), repr(value).replace(".", mark)] for time, value in zip(times(), values, strict=False)]
    path = tmp_path_factory.mktemp("digits") / "table.csv"
    path.write_text(text([["time", "level"], *rows], ";"))
    assert read_table(path, ReadOptions(decimal=mark)).entities["series"].values.ravel().tolist() == values
