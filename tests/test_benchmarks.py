"""The benchmarks run, and the PyTorch versions agree with ours. No timing is asserted."""

import argparse
import json
import subprocess
import sys

import pytest

from benchmarks import cases, release, speed
from benchmarks.ours import Ours
from benchmarks.sides import side
from tests.helpers import ROOT, finish, script

PEER_PYTHON = ROOT / ".venv-peers/bin/python"
needs_peers = pytest.mark.skipif(not PEER_PYTHON.exists(), reason="`make bench` installs the PyTorch peers")


@needs_peers
@pytest.mark.parametrize("name", [name for name, case in cases.CASES.items() if case.peer == cases.TWIN])
@pytest.mark.slow
def test_the_pytorch_version_gives_our_loss_and_scores(name, tmp_path):
    Ours(name, entities=1).export(weights := str(tmp_path / "weights.npz"))
    with side([(PEER_PYTHON, "-m", "benchmarks.peers.worker", name, 1, 1)]) as peer:
        assert peer("load", weights)[0] < 1e-4
        assert peer("rate", "train", 2, 0)[0] > 0


def test_a_worker_that_dies_is_reported():
    with pytest.raises(ValueError, match="stopped"), side([(sys.executable, "-m", "benchmarks.cases")]) as worker:
        worker("facts")


@pytest.mark.slow
def test_the_scale_benchmark_writes_its_points(tmp_path):
    arguments = ("--model", "linear", "--entities", "2", "--rows", "200", "--out", tmp_path / "scale.json")
    finish(
        script(
            "benchmarks/scale.py",
            *arguments,
            "--widths",
            "",
            "--fleets",
            "3",
            "--width-model",
            "pca",
            "--parallel",
            "vmap",
        )
    )
    points = json.loads((tmp_path / "scale.json").read_text())
    assert [(point["rows"], point["channels"]) for point in points] == [(200, 38), (2000, 38), (300, 8)]
    assert all(point["parallel"] == "vmap" and "device_memory_mb" in point["hardware"] for point in points)


def test_the_ratio_is_against_the_peers_better_way_and_none_is_needed():
    def racer(workers, **rates):
        return lambda method, phase, batch, *_: [rates[f"at_{batch}"] if method == "rate" else 0] * workers

    given = argparse.Namespace(batches=(1, 2), peer_batches=(1, 2), seconds=0, rounds=3)
    ours, peers = (
        racer(1, at_1=10, at_2=24),
        {"threads": racer(1, at_1=5, at_2=10), "processes": racer(2, at_1=6, at_2=4)},
    )
    found = speed._race("train", ours, peers, given)
    assert (found["ratio"], found["peer_ran_as"], found["batch"], found["peer_batch"]) == (2, "processes", 2, 1)
    assert speed._race("train", ours, {}, given)["ratio"] is None


@pytest.mark.slow
def test_the_race_with_the_last_release_times_both_sides(tmp_path, monkeypatch):
    if subprocess.run(["git", "cat-file", "-e", release.RELEASE], cwd=ROOT, capture_output=True).returncode:
        pytest.skip("this copy lacks the release's commit")
    monkeypatch.setattr(release, "_MOST_ROUNDS", 0)
    found = release._measure("single-rows")
    assert found["seconds"] > 0 < found["release_seconds"] and "`single-rows` | 2 |" in release.table([found])
