"""The benchmarks run, and the PyTorch versions agree with ours. No timing is asserted."""

import json
import sys

import pytest

from benchmarks import cases, speed
from benchmarks.ours import Ours
from tests.helpers import ROOT, finish, script

PEER_PYTHON = ROOT / ".venv-peers/bin/python"
needs_peers = pytest.mark.skipif(not PEER_PYTHON.exists(), reason="`make bench` installs the PyTorch peers")


@needs_peers
@pytest.mark.parametrize("name", [name for name, case in cases.CASES.items() if case.peer == cases.TWIN])
def test_the_pytorch_version_gives_our_loss_and_scores(name, tmp_path):
    Ours(name, entities=1).export(weights := str(tmp_path / "weights.npz"))
    with speed.side(str(PEER_PYTHON), "benchmarks.peers.worker", name, 1, 1) as peer:
        assert peer("load", weights) < 1e-4
        assert peer("rate", "train", 2, 0) > 0


def test_a_worker_that_dies_is_reported():
    with pytest.raises(ValueError, match="stopped"), speed.side(sys.executable, "benchmarks.cases") as worker:
        worker("facts")


def test_the_scale_benchmark_writes_its_points(tmp_path):
    arguments = ("--model", "linear", "--entities", "2", "--rows", "200", "--out", tmp_path / "scale.json")
    finish(script("benchmarks/scale.py", *arguments, "--widths", "7"))
    points = json.loads((tmp_path / "scale.json").read_text())
    assert [(point["rows"], point["channels"]) for point in points] == [(200, 38), (2000, 38), (200, 7)]
