"""Two local processes stand for two hosts."""

import json
import signal

import numpy as np
import polars as pl
import pytest

from mtad_jax import Detector
from mtad_jax.tables import ReadOptions, read_table
from mtad_jax.tables.multi_host import common_layout, findings
from tests.helpers import QUICK_NETWORK, as_flags, assert_close, command, finish, host_flags, tiny_overrides, wait_until
from tests.samples import cells, write


def on_two_hosts(*arguments, second=()):
    flags, one_device = host_flags(2), {"JAX_NUM_CPU_DEVICES": "1"}
    return [command(*arguments, *flags, "--host-id", at, *second * at, environment=one_device) for at in range(2)]


def write_fleet(folder, count, start=0):
    """Host 1 has the second and the fourth file, whose columns lie in another order. One is short."""
    for seed, name in enumerate(("a", "b", "c", "d", "e")):
        rows = cells(count // (1 + (name == "d")), start, fault=(50, 60) if start and name == "b" else None, seed=seed)
        rows = [[*row, f"{number // 7 % 2}" if number else "valve"] for number, row in enumerate(rows)]
        write(folder / f"{name}.csv", [[row[0], *row[:0:-1]] if seed % 2 else row for row in rows])
    return folder


def assert_same_file(found, expected):
    found, expected = pl.read_csv(found), pl.read_csv(expected)
    assert len(found) and found.select(~pl.selectors.float()).equals(expected.select(~pl.selectors.float()))
    assert_close(*(one.select(pl.selectors.float()).to_numpy() for one in (found, expected)), 2e-3)


@pytest.mark.main_job
def test_a_team_of_one_host_gives_what_a_plain_run_does(mtad, tmp_path):
    history, recent = write_fleet(tmp_path / "history", 200), write_fleet(tmp_path / "recent", 100, 200)
    mtad("fit", history, "--out", "alone", "--model", "pca")
    mtad("detect", "alone", recent, "--out", "alone.csv")
    finish(command("fit", history, "--out", "team", "--model", "pca", *host_flags(1), "--host-id", 0))
    finish(command("detect", "team", recent, "--out", "team.csv", *host_flags(1), "--host-id", 0))
    assert_same_file("team.csv", "alone.csv")


@pytest.mark.slow
def test_hosts_fit_and_detect_what_one_would(mtad, tmp_path):
    history, recent = write_fleet(tmp_path / "history", 300), write_fleet(tmp_path / "recent", 100, 300)
    (recent / "e.csv").rename(recent / "new.csv")
    fitting = ["--exclude", "2024-03-14 08:00..2024-03-14 09:00", "--set", "model.memories=32"]
    mtad("fit", history, "--out", "alone", *fitting)
    for host in on_two_hosts("fit", history, "--out", "shared", *fitting):
        assert ("a, c, e" in (said := finish(host)[1])) != ("b, d" in said)
    alone, shared = (json.loads((tmp_path / name / "manifest.json").read_text()) for name in ("alone", "shared"))
    assert alone["settings"]["model.window"] < 40  # for the short file's sake
    assert alone["settings"]["model.switches"] == [alone["channels"].index("valve")]
    assert all(alone[part] == shared[part] for part in ("settings", "entities", "channels", "reading"))

    def outputs(name):
        return [word for kind in ("out", "events", "conditions", "state") for word in (f"--{kind}", f"{name}.{kind}")]

    mtad("detect", "alone", recent, *outputs("alone"))
    for host in on_two_hosts("detect", "shared", recent, *outputs("shared"), "--report", "report.html"):
        assert finish(host)[0] == ""
    for kind in ("out", "events", "conditions"):
        assert_same_file(f"shared.{kind}", f"alone.{kind}")
    assert (tmp_path / "report.html").exists() and not list(tmp_path.glob(".*"))

    write_fleet(recent, 140, 300)
    for name in ("alone", "shared"):  # either kind of run goes on from the other's state
        mtad("detect", name, recent, *outputs(name))
    assert_same_file("shared.out", "alone.out")
    assert pl.read_csv("shared.out")["entity"].value_counts(sort=True).rows()[0] == ("e", 140)


@pytest.mark.slow
def test_a_killed_host_resumes_and_the_other_keeps_its_share(mtad, tmp_path):
    history = write_fleet(tmp_path / "history", 200)
    settings = tiny_overrides(QUICK_NETWORK, 40) | {"training.checkpoint_seconds": 0.01}
    fit = ["fit", history, "--model", QUICK_NETWORK, *as_flags(settings), "--out"]
    mtad(*fit, "alone")
    leader, other = on_two_hosts(*fit, "shared", "--host-timeout", 3)
    wait_until(lambda: any(tmp_path.glob(".shared.work/checkpoints-1/*/manifest.json")), other)
    other.kill()
    finish(other, -signal.SIGKILL)
    assert "host 1 has been silent" in finish(leader, 1)[1] and not (tmp_path / "shared").exists()
    leader, other = on_two_hosts(*fit, "shared", "--resume")
    assert "share was finished" in finish(leader)[1] and "resuming from step" in finish(other)[1]
    scores = [Detector.load(name).detect(history).score for name in ("shared", "alone")]
    assert_close(*scores, 1e-2)
    assert np.ptp(scores[0]) > 0.1 and not list(tmp_path.glob(".*"))


@pytest.mark.slow
def test_one_hosts_bad_file_stops_all_with_its_message(mtad, tmp_path):
    write(write_fleet(tmp_path / "history", 100) / "b.csv", cells(0))
    for host in on_two_hosts("fit", "history", "--out", "model"):
        assert "b.csv" in (said := finish(host, 2)[1]) and "Traceback" not in said
    for host in on_two_hosts("fit", "history", "--out", "model", second=("--seed", 1)):
        assert "the hosts differ in --seed" in finish(host, 2)[1]
    assert not (tmp_path / "model").exists()


@pytest.mark.parametrize(
    ("data", "hosts", "message"), [("train.csv", 2, "is one file"), (".", 3, "3 hosts can't share the 2 files")]
)
def test_what_hosts_cannot_share_is_refused_before_they_meet(mtad, data, hosts, message):
    assert message in mtad("fit", data, "--out", "model", "--hosts", hosts, "--host-id", 0, code=2).err


def test_hosts_agree_on_the_layout_that_one_finds(tmp_path):
    def rows(count, seconds, *more):
        return [
            ["time", "x", *more],
            *([str(1_700_000_000 + seconds * at), *[str(at % 7 / 3)] * (1 + len(more))] for at in range(count)),
        ]

    for name, content in {
        "a": rows(200, 300, "up"),
        "b": rows(200, 300),
        "c": rows(80, 60),
        "d": rows(200, 300),
    }.items():
        write(tmp_path / f"{name}.csv", content)

    def agreed(options):
        shares = (
            read_table(tmp_path, options, share=lambda names, at=at: [names[0]] if at else names[1:]) for at in (1, 0)
        )
        return common_layout(json.loads(json.dumps(list(map(findings, shares)))), options)

    options = ReadOptions(ignore=("up",))
    assert agreed(options) == read_table(tmp_path, options).layout and agreed(options).interval == 300
    for wrong, message in ((ReadOptions(), "host 1's files lack up"), (ReadOptions(ignore=("up", "down")), "'down'")):
        with pytest.raises(ValueError, match=message):
            agreed(wrong)
