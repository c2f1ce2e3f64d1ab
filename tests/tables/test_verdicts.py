import numpy as np
import pandas as pd
import polars as pl
import pytest

from mtad_jax import InputError
from mtad_jax.tables import ReadOptions, read_table
from mtad_jax.tables.exclusion import usable_rows
from mtad_jax.tables.verdicts import read_verdicts

AT = pd.date_range("2025-03-30", periods=6, freq="h", tz="Europe/Berlin")  # 02:00 is skipped
FRAME = pd.DataFrame({"time": AT, "flow": np.arange(6.0) ** 2 % 7 + 0.5})
FLEET = pd.concat([FRAME.assign(entity="a"), FRAME.assign(entity="b")]).sort_values("time", kind="stable")
RANGE = ("2025-03-30 03:00", "2025-03-30 04:00")


def verdicts(labels, data=FRAME):
    return {name: own.tolist() for name, own in read_verdicts(labels, read_table(data), ReadOptions()).items()}


@pytest.mark.parametrize(
    "labels",
    [
        [0, 0, 1, 1, 0, 0],
        np.array([0, 0, 1, 1, 0, 0], bool),
        pl.Series([0, 0, 1, 1, 0, 0]),
        pd.Series([0, 0, 1, 1, 0, 0]),
        pd.DataFrame({"time": AT, "label": [0, 0, 1, 1, 0, 0]})[::-1],
        [RANGE],
        [(AT[2], AT[3])],
        "..".join(RANGE),
        ["2025-03-30T01:00Z..2025-03-30T02:00Z"],
        pl.DataFrame([RANGE], ["start", "end"], orient="row"),
    ],
)
def test_every_form_gives_the_same_rows(labels):
    assert verdicts(labels) == {"series": [0, 0, 1, 1, 0, 0]}


def test_verdicts_leave_the_other_rows_unlabelled_and_real_wins():
    labels = [(AT[0], AT[2], "harmless"), (*RANGE, "Real"), (AT[5], AT[5], None)]
    assert verdicts(labels) == {"series": [0, 0, 1, 1, -1, -1]}


def test_a_fleets_labels_go_by_input_order_or_by_entity(tmp_path):
    expected = {"a": [0] * 6, "b": [0, 0, 1, 1, 0, 0]}
    (tmp_path / "labels.csv").write_text("entity,start,end\nb," + ",".join(RANGE))
    assert verdicts(np.isin(np.arange(12), [5, 7]), FLEET) == verdicts(tmp_path / "labels.csv", FLEET) == expected
    assert verdicts({"b": [RANGE]}, FLEET) == verdicts({"b": expected["b"]}, FLEET) == {"b": expected["b"]}


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([0, 1], "2 labels for the 12 rows"),
        ([-1] + [1] * 11, "not -1"),
        ({"c": [0] * 6}, "unknown entity in the labels: 'c'"),
        ([(*RANGE, "harmles")], "Did you mean 'harmless'"),
        ([("then", "now")], "isn't a time"),
        ("nowhere.csv", "nowhere.csv"),
    ],
)
def test_a_mistake_is_named(labels, message):
    with pytest.raises(InputError, match=message):
        verdicts(labels, FLEET)


@pytest.mark.parametrize("written", [AT, AT.astype(str), AT.tz_localize(None)])
def test_a_typed_range_is_in_the_tables_own_zone(written):
    table = read_table(FRAME.assign(time=written), ReadOptions(timezone=None if "+" in str(written[0]) else AT.tz.key))
    usable = usable_rows(table, ["2025-03-30 00:00..2025-03-30 00:30", RANGE], None)["series"]
    assert usable.tolist() == [False, True, False, False, True, True]


def test_an_excluded_range_has_just_two_ends():
    with pytest.raises(InputError, match="can't exclude"):
        usable_rows(read_table(FRAME), [(*RANGE, "a")], None)
