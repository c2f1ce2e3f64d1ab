"""What a newcomer does first, with a user's compiler settings. CI repeats it on the newest and the lowest versions."""

import json
import os
import re
import sys
from pathlib import Path

import httpx
import jax
import numpy as np
import polars as pl
import pytest

from mtad_jax import Detector
from tests.helpers import AS_A_USER, command, finish, script, serving
from tests.samples import cells, text, write, write_smd

pytestmark = [pytest.mark.main_job, pytest.mark.slow]


@pytest.fixture
def exchange(tmp_path):
    """Where each environment leaves its models for the later ones, if `MTAD_TEST_EXCHANGE` names a shared folder."""
    versions = f"python-{sys.version_info.minor}-jax-{jax.__version__}-numpy-{np.__version__}"
    own = Path(os.environ.get("MTAD_TEST_EXCHANGE", tmp_path / "exchange"), versions)
    own.mkdir(parents=True, exist_ok=True)
    return own


def mtad(*arguments, lines=None):
    process = command(*arguments, environment=AS_A_USER)
    if lines:
        process.stdin.write(lines)
    output, errors = finish(process)
    assert "Warning" not in errors
    return output


def test_train_py_runs_gtad_and_every_environments_model_scores_the_same_here(tmp_path, exchange):
    data = write_smd(tmp_path / "data", ["machine-1-2", "machine-2-1"])
    flags = ["--model", "gtad", "--dataset", "smd", "--data-dir", data, "--out", exchange / "gtad", "--steps", 60]
    assert "Warning" not in finish(script("experiments/train.py", *flags, env=os.environ | AS_A_USER))[1]
    assert json.loads((exchange / "gtad/metrics.json").read_text())["mean"]["auc_pr"] > 0.3  # chance is 0.05
    for run in exchange.parent.glob("*/gtad"):
        here = Detector.load(run / "model").detect(data / "ServerMachineDataset/test/machine-2-1.txt")
        there = np.load(run / "scores/machine-2-1.npz")
        np.testing.assert_allclose(here.score, there["score"], rtol=1e-3, atol=1e-4, err_msg=str(run))
        np.testing.assert_array_equal(here.is_anomaly, there["is_anomaly"])


def test_the_commands_run_and_every_environments_model_scores_the_same_here(tmp_path, exchange):
    rows, model = cells(200, 400, fault=(100, 120)), exchange / "auto"
    recent = write(tmp_path / "recent.csv", rows)
    mtad("fit", write(tmp_path / "history.csv", cells(400)), "--out", model)
    mtad("detect", model, recent, "--out", exchange / "alerts.csv", "--report", tmp_path / "report.html")
    alerts = pl.read_csv(exchange / "alerts.csv")
    assert alerts["is_anomaly"][:120].to_list() == [0] * 100 + [1] * 20
    streamed = [json.loads(line)["score"] for line in mtad("stream", model, lines=text(rows[:21])).splitlines()]
    np.testing.assert_allclose(streamed, alerts["score"][:20], rtol=1e-3, atol=1e-4)

    with serving("serve", "--state", tmp_path / "state", "--model", model, "--listen", "127.0.0.1:0") as service:
        url = next(found[0] for line in service.stderr if (found := re.search(r"http://\S+", line))).rstrip("/")
        assert httpx.get(url, trust_env=False, timeout=60).is_success
        service.terminate()
        assert "Warning" not in finish(service)[1]

    for path in exchange.parent.glob("*/alerts.csv"):
        here, there = Detector.load(path.with_name("auto")).detect(recent), pl.read_csv(path)
        np.testing.assert_allclose(here.score, there["score"], rtol=1e-3, atol=1e-4, err_msg=str(path))
        np.testing.assert_array_equal(here.is_anomaly, there["is_anomaly"])


def test_the_demo_writes_its_report(tmp_path):
    mtad("demo", "--out", tmp_path / "demo")
    assert "plotly" in (tmp_path / "demo/report.html").read_text(encoding="utf-8")
