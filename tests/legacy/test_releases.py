"""The two promises, against what `record.py` pinned of each release. Those files never change."""

import json
import shutil

import polars as pl
import pytest

from mtad_jax import Detector
from tests.helpers import assert_close
from tests.legacy import offered
from tests.legacy.record import RELEASES
from tests.service.in_process import Running

pytestmark = pytest.mark.parametrize("release", sorted(RELEASES.iterdir()), ids=lambda folder: folder.name)


def pinned(release, part):
    return json.loads((release / "offered.json").read_text())[part]


def lost(then, now):
    gone = {owner: [item for item in items if item not in now.get(owner, ())] for owner, items in then.items()}
    return {owner: items for owner, items in gone.items() if items}


def test_names_take_every_call_that_they_took(release):
    for name, then in pinned(release, "names").items():
        found = offered.resolve(name)
        assert then is None or offered.takes_the_calls_of(then, offered.parameters(found)), name


def test_programs_keep_their_flags(release):
    assert not lost(pinned(release, "flags"), offered.flags())


def test_settings_keep_their_names_and_choices(release):
    assert not lost(pinned(release, "choices"), offered.choices())


def test_outputs_and_routes_keep_their_fields(release, tmp_path):
    columns, fields = offered.outputs(tmp_path)
    assert not lost(pinned(release, "fields"), fields)
    for table, then in pinned(release, "columns").items():
        assert columns[table][: len(then)] == then, table


def assert_same_answers(found, folder):
    expected = pl.read_csv(folder / "answers.csv").fill_null("").tail(len(found))
    if found["conditions"].dtype == pl.List:
        found = found.with_columns(pl.col("conditions").cast(pl.List(pl.String)).list.join(";"))
    assert_close(*(one["score", "threshold"].to_numpy() for one in (found, expected)), 2e-3)
    for field in ("is_anomaly", "conditions"):
        assert found[field].to_list() == expected[field].to_list()
    assert expected["is_anomaly"].sum() and expected["conditions"].str.contains("stuck:flow").any()


@pytest.mark.parametrize("name", ["auto", "network", "fleet"])
@pytest.mark.main_job
def test_a_model_and_its_stream_state_go_on_as_they_did(release, name):
    folder = release / name
    detector, rows = Detector.load(folder / "model"), pl.read_csv(folder / "rows.csv")
    assert "daily in load" in detector.describe() and "Counters     requests" in detector.describe()
    assert_same_answers(detector.detect(rows).to_polars(), folder)
    assert_same_answers(detector.stream(folder / "state.npz").update_many(rows[len(rows) // 2 :]), folder)


@pytest.mark.main_job
def test_a_service_folder_goes_on_with_its_rows_and_open_events(release, tmp_path):
    folder = release / "fleet"
    service = Running(state=shutil.copytree(folder / "service", tmp_path / "state"), model=folder / "model")
    then, rows = json.loads((folder / "service-events.json").read_text()), pl.read_csv(folder / "rows.csv")
    for old, new in zip(then.values(), service.events(), strict=True):
        assert old.items() <= new.items()
    answers = service.http.post("/api/v1/rows", content=rows[len(rows) // 2 - 10 :].write_csv()).json()
    assert_same_answers(pl.DataFrame(answers, infer_schema_length=None), folder)
    assert [event["open"] for event in service.events()[: len(then)]] == [False] * len(then)
