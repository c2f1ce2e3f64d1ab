import itertools

import numpy as np
import pandas as pd
import polars as pl
import pytest

from mtad_jax import Detector, InputError
from tests.helpers import assert_close, waves

DAY, TRAINING, NEW = 48, 48 * 7, 260  # the new rows reach into a weekend on which clocks change
SMALL = {"model.window": 12, "model.memories": 32}


def host(seed):
    rng, row = np.random.default_rng(seed), np.arange(TRAINING + NEW)
    noise = rng.normal(size=(len(row), 4))
    columns = {
        "host": f"h{seed}",
        "time": pd.Timestamp("2025-10-15") + pd.to_timedelta(30 * row, "min"),
        "load": 20 * np.sin(2 * np.pi * row / DAY) * (seed % 3 > 0) + noise[:, 0],
        "heat": 30 * (row % DAY > 20) * (seed % 2) + noise[:, 1],
        "requests": rng.poisson(50, len(row)).cumsum() if seed % 4 else noise[:, 2],
        "flow": noise[:, 3],
        "mode": rng.choice(["RUN", "IDLE"], len(row)),
    }
    return pd.DataFrame(columns)


def troubled():
    """Every condition, short and long gaps, copies, and hosts whose blocks end at different rows."""
    new = [host(seed)[TRAINING:].reset_index(drop=True) for seed in range(7)]
    new[0].loc[40:90, "flow"] = 0.25
    new[1].loc[60:80, "load"] = np.nan
    new[1].loc[150:153, "mode"] = "TRIP"
    new[2].loc[:, "flow"] += np.linspace(0, 20, NEW)
    new[3].loc[100:130, "heat"] += 40
    new[3] = new[3].drop(index=[7, 8, 9])
    new[4] = new[4].drop(index=range(20, 57))
    new[5] = pd.concat([new[5][13:], new[5][30:32]])
    return pd.concat(new).sort_values("time", kind="stable").reset_index(drop=True)


@pytest.fixture(scope="module", params=[True, False], ids=["timed", "untimed"])
def case(request):
    columns = [name for name in host(0) if request.param or name != "time"]
    training = pd.concat(host(seed)[:TRAINING] for seed in range(6))[columns]
    detector = Detector(entity_column="host", alert_on="stuck", settings=SMALL).fit(training)
    steps = [fitted.steps for fitted in detector.fleet_.entities.values()]
    seasons = {"week:profile" in learnt["expectation"] for learnt in steps}
    assert seasons == {len(learnt["readings"]["counters"]) > 0 for learnt in steps} == {True, False}
    rows, stream = troubled()[columns], detector.stream()
    return detector, rows, pl.DataFrame([stream.update(row) for row in rows.to_dict("records")], strict=False)


def assert_same(found, expected):
    assert found.columns == expected.columns
    numbers = ["score", "threshold", "severity"]
    assert_close(found[numbers].to_numpy(), expected[numbers].to_numpy(), 1e-3)
    assert found.drop(*numbers, "top_channels").rows() == expected.drop(*numbers, "top_channels").rows()
    assert (found["top_channels"] == expected["top_channels"]).mean() > 0.99  # near ties may swap


@pytest.mark.slow
def test_ticks_give_what_single_rows_do_across_a_save_and_rows_sent_alone(case, tmp_path):
    detector, rows, expected = case
    stream, found = detector.stream(), []
    for number, start in enumerate(range(0, len(rows), 7)):
        tick = rows[start : start + 7]
        if number == 105:
            stream.save(tmp_path / "state")
            stream = detector.stream(tmp_path / "state")
        if number % 29 == 3:
            found.append(stream.update_many(tick[:1].to_dict("records")))
            tick = tick[1:]
        found.append(stream.update_many(tick))
    assert_same(pl.concat(found, how="vertical_relaxed"), expected)
    kinds = {label.partition(":")[0] for labels in expected["conditions"] for label in labels}
    assert kinds == {"stuck", "missing", "drift", "new-value", "unknown-entity", *["silent"] * ("time" in rows)}


def test_frames_of_any_size_give_the_same(case):
    detector, rows, expected = case
    stream, cuts = detector.stream(), [0, 0, 1, 20, 45, 700, 715, len(rows)]
    frame = pl.DataFrame(rows.to_dict("records"))
    found = [stream.update_many(frame[start:stop]) for start, stop in itertools.pairwise(cuts)]
    assert_same(pl.concat(found, how="vertical_relaxed"), expected)


def test_a_frame_with_a_bad_row_changes_nothing(case):
    detector, rows, expected = case
    stream, bad = detector.stream(), rows[:12].astype({"flow": object})
    bad.loc[11, "flow"] = "high"
    for given, message in (
        (bad, "row 12: flow: 'high' isn't a number"),
        (rows.drop(columns="heat"), "lacks the column heat"),
    ):
        with pytest.raises(InputError, match=message):
            stream.update_many(given)
    with pytest.raises(InputError, match="call update"):
        stream.update_many(rows.iloc[0].to_dict())
    assert_same(stream.update_many(rows[:12]), expected[:12])


def test_a_linear_fill_reads_no_later_row_of_a_frame():
    detector, rows = Detector("linear", window=4, fill="linear").fit(waves(100)), waves(30, start=100)
    rows[10:14, 0] = np.nan
    one_by_one = list(map(detector.stream().update, rows))
    assert_close(
        detector.stream().update_many(rows)["score"].to_numpy(), np.array([one["score"] for one in one_by_one])
    )


def test_frames_of_odd_types_are_read_as_their_rows_are(tmp_path):
    start, values = pd.Timestamp("2024-10-26 12:00", tz="UTC"), 10 + waves(360, channels=2)
    times = (start + pd.to_timedelta(5 * (np.arange(360) // 2), "min")).tz_convert("Europe/Berlin")
    rows = pd.DataFrame({"host": [0, 1] * 180, "time": times, "a": values[:, 0].round(3), "b": values[:, 1]})
    rows[:240].to_csv(tmp_path / "old.csv", sep=";", decimal=",", index=False)
    detector, new = Detector("linear", window=4, entity_column="host").fit(tmp_path / "old.csv"), rows[240:]
    expected = pl.DataFrame(list(map(detector.stream().update, new.to_dict("records"))))
    assert expected["time"].n_unique() == 60 and expected["score"].null_count() == 0  # through autumn's second hour
    as_polars = pl.DataFrame(new.assign(time=new["time"].dt.tz_convert("UTC")).to_dict("records"))
    for frame in (
        new.convert_dtypes(),
        new.astype({"a": object, "host": float}),
        new.set_index("time"),
        new.set_index("time", drop=False),
        as_polars.with_columns(pl.col("time").dt.convert_time_zone("Europe/Berlin")),
    ):
        assert_same(detector.stream().update_many(frame), expected)
    assert_same(detector.stream().update_many(new[::2].drop(columns="host"), entity=0), expected[::2])


@pytest.mark.parametrize("null", [None, np.nan, pd.NaT, ""])
def test_a_row_whose_time_is_null_is_numbered(case, null):
    detector, rows, _ = case
    row = rows.to_dict("records")[0] | {"time": null}
    assert detector.stream().update(row)["time"] == 0
    assert detector.stream().update_many(pd.DataFrame([row]))["time"].to_list() == [0]


def test_an_empty_tick_has_the_columns_and_types_of_any_other(case):
    detector, rows, _ = case
    timeless = rows.drop(columns="time", errors="ignore")
    for given in (rows[:5], timeless[:5], rows[:5].to_dict("records"), pl.DataFrame(rows[:5].to_dict("records"))):
        stream = detector.stream()
        assert stream.update_many(given[:0]).schema == stream.update_many(given).schema


def test_a_date_without_its_time_of_day_isnt_midnight():
    rows = host(1)
    rows = rows.assign(date=rows["time"].dt.strftime("%F"), time=rows["time"].dt.strftime("%T"))
    rows = rows[["date", "time", "load", "flow"]]
    stream = Detector("pca").fit(rows[:TRAINING]).stream()
    row = rows.to_dict("records")[TRAINING + 20]
    stream.update(row)
    heard = stream.heard()
    assert stream.update(row | {"time": None, "load": 1.0})["time"] == 1 and stream.heard() == heard
