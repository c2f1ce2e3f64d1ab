import io
import json

import polars as pl
import pytest

from mtad_jax import Detector
from mtad_jax.cli.config_file import OF_TABLES, options_of
from mtad_jax.cli.main import build_parser
from tests.tuning.test_tuning import LABELLED, TRAINING, site

SETTINGS = """
timezone = "Europe/Berlin"
holidays = "days.txt"
min-change = "1%"
allow_missing = true
query = ["up"]  # the service's
keep = "2d"
[direction]
"fl*" = "down"
[set]
data.trends = false
[[maintenance]]
start = 2024-02-05 00:00:00
end = 2024-02-05 01:00:00
"""


@pytest.fixture
def files(mtad, tmp_path):
    frame, kind, _ = site()
    for name, rows in (
        ("history", slice(TRAINING)),
        ("past", slice(TRAINING, LABELLED)),
        ("new", slice(LABELLED, None)),
    ):
        frame[rows].assign(**{"outage": (kind[rows] == 2) * 1} if name == "past" else {}).to_csv(
            f"{name}.csv", index=False
        )
    (tmp_path / "etc").mkdir()
    (tmp_path / "etc/days.txt").write_text("date,name\n2024-01-06,Epiphany\n")
    (tmp_path / "etc/site.toml").write_text(SETTINGS)
    return frame


def scores(printed):
    return pl.read_csv(io.StringIO(printed.out))["score"]


def test_one_file_of_settings_serves_every_command_and_flags_win(mtad, files, tmp_path):
    config = ["--config", "etc/site.toml"]
    mtad("fit", "history.csv", "--out", "model", *config)
    shown = mtad("show", "model").out
    assert all(
        words in shown for words in ("Europe/Berlin", "2024-01-06", "down for fl*", "1% for", "2024-02-05 01:00")
    )
    expected = scores(mtad("detect", "model", "new.csv"))
    assert scores(mtad("detect", "model", "new.csv", *config)).equals(expected)
    answers = mtad("stream", "model", *config, lines=(tmp_path / "new.csv").read_text()).out.splitlines()
    assert [json.loads(line)["score"] for line in answers] == pytest.approx(expected.to_list(), abs=1e-3)
    more = ["--direction", "flow=both", "--maintenance", "2024-02-13..2024-02-13", "--incidents", "incidents.csv"]
    both = scores(mtad("detect", "model", "new.csv", *config, *more))
    assert (both > 1).sum() > (expected > 1).sum() + 10 and (both == 0).sum() >= 144 + 7
    assert pl.read_csv("incidents.csv").columns == ["start", "end", "entities", "channels", "reason"]
    served = options_of(build_parser().parse_args(["serve", "--model", "model", *config]))
    assert served["overrides"]["alerts.direction"] == (("fl*", "down"),) and served["keep"] == "2d"
    assert all(name.startswith("alerts.") for name in served["overrides"])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('directon = "up"', "Did you mean 'direction'"),
        ('direction = {flwo = "up"}', "Did you mean 'flow'"),
        ("share = 1", "share takes true or false"),
        ("patience = ", "site.toml"),
    ],
)
def test_a_mistake_in_the_settings_is_named(mtad, files, tmp_path, line, message):
    (tmp_path / "site.toml").write_text(line)
    assert message in mtad("fit", "history.csv", "--out", "model", "--config", "site.toml", code=2).err


def test_the_keys_for_tables_are_flags():
    commands = (["fit", "a", "--out", "b"], ["detect", "a", "b"])
    assert set(OF_TABLES) <= {name for words in commands for name in vars(build_parser().parse_args(words))}


def test_tune_says_what_it_did_and_refit_keeps_it(mtad, files, tmp_path):
    mtad("fit", "history.csv", "--out", "model")
    (tmp_path / "few.csv").write_text("start,end,verdict\n2024-01-17,2024-01-17,real\n")
    assert "too few labels" in mtad("tune", "model", "past.csv", "--labels", "few.csv", "--out", "same").out
    assert Detector.load("same").detect("new.csv") == Detector.load("model").detect("new.csv")
    said = mtad("tune", "model", "past.csv", "--labels", "outage").out
    assert all(
        words in said for words in ("held-out", "Before tuning", "8 of 8 real events", "false alerts", "is kept")
    )
    mtad("refit", "model", "past.csv", "--labels", "outage", "--out", "later")
    assert "Tuning" in mtad("show", "later").out
    assert "--labels" in mtad("tune", "model", "past.csv", code=2).err
