import logging

import numpy as np
import pytest

from mtad_jax import InputError, datasets
from mtad_jax.datasets import reading
from mtad_jax.support.spans import runs
from tests.samples import write_smd


def load_all(dataset, root, paper=False):
    source = datasets.source(dataset)
    return [source.load(root, name, paper) for name in source.entities(root, None)]


@pytest.mark.parametrize(
    ("dataset", "counts", "events"),
    [
        ("smd", (19, 38, 450_219, 450_232, 20_763), None),
        ("smap", (53, 25, 135_183, 427_617, 54_696), 67),
        ("msl", (27, 55, 58_317, 73_729, 7_766), 36),
    ],
)
def test_the_published_counts(real_data, dataset, counts, events):
    loaded = load_all(dataset, real_data)
    if dataset == "smd" and len(loaded) == 28:
        counts, events = (28, 38, 708_405, 708_420, 29_444), 327
    rows = np.sum([(len(one.train), len(one.test), one.labels.is_anomaly.sum()) for one in loaded], axis=0)
    assert (len(loaded), loaded[0].train.shape[1], *rows) == counts
    assert events in (None, sum(len(runs(one.labels.is_anomaly)) for one in loaded))


@pytest.mark.parametrize(("dataset", "entities", "width"), [("nab", 7, 8), ("mba", 1, 40)])
def test_the_papers_protocol_reuses_the_test_series_and_ours_does_not(real_data, dataset, entities, width):
    papers, ours = load_all(dataset, real_data, paper=True), load_all(dataset, real_data)
    assert len(papers) == entities
    for paper, own in zip(papers, ours, strict=True):
        np.testing.assert_array_equal(paper.train, paper.test)
        np.testing.assert_array_equal(np.r_[own.train, own.test], paper.test)
        assert np.median(np.diff(runs(paper.labels.is_anomaly))) == width
    if dataset == "mba":
        assert 0 < own.labels.is_anomaly.sum() < paper.labels.is_anomaly[len(own.train) :].sum()


@pytest.mark.parametrize("dataset", ["msl", "nab", "mba", "eeg"])
def test_a_data_folder_is_no_pattern(real_data, tmp_path, dataset):
    (tmp_path / "data[1]*").symlink_to(real_data)
    np.testing.assert_array_equal(
        load_all(dataset, tmp_path / "data[1]*")[0].test, load_all(dataset, real_data)[0].test
    )


@pytest.mark.parametrize(
    ("dataset", "shapes", "events", "interval"),
    [
        ("tep", [(500, 960, 52)] * 21, 21, None),
        ("batadal", [(8761, 4177, 43), (8761, 2089, 43)], 14, 3600),
        ("gecco", [(16_165, 122_356, 9)], 51, 60),
        (
            "daphnet",
            [(11_688, 17_113, 9), (9287, 16_314, 9), (9457, 55_504, 9), (3274, 13_367, 9), (10_584, 18_217, 9)],
            43,
            1 / 64,
        ),
    ],
)
def test_the_plants_and_the_gait_set(real_data, dataset, shapes, events, interval):
    loaded = load_all(dataset, real_data)
    assert [(len(one.train), *one.test.shape) for one in loaded] == shapes
    assert sum(len(runs(one.labels.is_anomaly)) for one in loaded) == events
    if interval:
        assert np.median(np.diff(loaded[0].test_seconds)) == pytest.approx(interval, rel=0.05)
    if dataset == "batadal":  # the published hours
        assert [one.labels.is_anomaly.sum() for one in loaded] == [492, 407]


def test_eeg(real_data):
    (eeg,) = load_all("eeg", real_data)
    values = np.r_[eeg.train, eeg.test]
    assert values.shape == (14_980, 14)
    assert set(np.argsort(np.abs(values - np.median(values, axis=0)).max(1))[-4:]) == {898, 10386, 11509, 13179}


def test_smd_takes_the_machines_present_and_says_how_many(tmp_path, caplog, monkeypatch):
    write_smd(tmp_path, ["machine-1-2", "machine-3-11"])
    with caplog.at_level(logging.INFO, "mtad_jax"):
        first, _ = load_all("smd", tmp_path)
    assert "2 of the 28" in caplog.text
    assert first.labels.causes == [(100, 110, (1,))]
    monkeypatch.setattr(reading, "_parse_numbers", None)
    np.testing.assert_array_equal(load_all("smd", tmp_path)[0].test, first.test)


def test_offline_the_error_says_which_files_go_where(tmp_path):
    upstream = r"github.com/imperial-qore/TranAD/blob/\w{40}/data/MBA/test.xlsx"
    with pytest.raises(InputError, match=rf"{tmp_path}/MBA/test.xlsx is missing.*Save https://{upstream} there"):
        load_all("mba", tmp_path)


def _wadi_lines(prefix, labels=None):
    gaps = ["", "1.#QNAN", "-1.#IND", "", "", ""]
    header = f"Row,Date,Time,{prefix}1_AIT_001_PV,{prefix}2_LS_001_AL,{prefix}3_FIT_001_PV"
    rows = [f"{n + 1},10/9/2017,6:00:0{n}.000 PM,{170 + n},{gaps[n]},{gaps[1] if n == 2 else n / 10}" for n in range(6)]
    if labels is None:
        return [header, *rows]
    header = header.replace(",", " ,") + ',"Attack LABLE (1:No Attack, -1:Attack)"'
    rows = [f"{row},{label}".replace("6:00:0", "00:0") for row, label in zip(rows, labels, strict=True)]
    return ["0,1,2,3,4,5,6", header, *rows, ",,,,,,", ",,,,,,"]


@pytest.mark.parametrize("release", ["A1", "A2"])
def test_wadi_in_both_layouts(tmp_path, release):
    (tmp_path := tmp_path / "data[1]").mkdir()
    prefix, preamble = (
        "\\\\WIN-25J4RO10SBF\\LOG_DATA\\SUTD_WADI\\LOG_DATA\\",
        ["Created: 10/9/2017", "Rows: 6", "x", ""],
    )
    files = {
        "A1": {"WADI_14days.csv": preamble + _wadi_lines(prefix), "WADI_attackdata.csv": _wadi_lines(prefix)},
        "A2": {
            "WADI_14days_new.csv": _wadi_lines(""),
            "WADI_attackdataLABLE.csv": _wadi_lines("", [1, 1, 1, -1, -1, 1]),
        },
    }
    with pytest.raises(InputError, match="agreement"):
        load_all("wadi", tmp_path)
    (tmp_path / "WADI").mkdir()
    for name, lines in files[release].items():
        (tmp_path / "WADI" / name).write_text("\r\n".join(lines) + "\r\n")
    if release == "A1":
        with pytest.raises(InputError, match=r"attacks\.csv"):
            load_all("wadi", tmp_path)
        (tmp_path / "WADI/attacks.csv").write_text("start,end\n2017-10-09 18:00:03,2017-10-09 18:00:04\n")
    (wadi,) = load_all("wadi", tmp_path)
    assert wadi.channels == ("1_AIT_001_PV", "3_FIT_001_PV")
    assert wadi.labels.is_anomaly.tolist() == [0, 0, 0, 1, 1, 0]
    for part in (wadi.train, wadi.test):
        np.testing.assert_array_equal(part.T, [np.arange(170, 176), [0, 0.1, np.nan, 0.3, 0.4, 0.5]])
