import csv
import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from experiments import tsb_ad as study
from mtad_jax import Detector
from mtad_jax.datasets import tsb_ad
from mtad_jax.metrics import evaluate
from tests.helpers import waves

PUBLISHED = list(csv.DictReader(study.PUBLISHED.read_text().splitlines()))


def test_an_own_copy_is_fitted_on_its_first_rows_and_resumes(run_script):
    Path("copy").mkdir()
    values, truth = waves(500), (np.arange(500) // 20 == 20).astype(int)
    values[400:420, 1] += 0.2
    for name in (PUBLISHED[0]["file"].replace("tr_500", "tr_200"), "009_Other_id_1_tr_200_1st_400.csv"):
        pl.DataFrame(values).with_columns(Label=truth).write_csv(Path("copy", name))
    run_script("tsb_ad", "--model", "pca", "--benchmark", "copy", "--out", "out")
    score = Detector("pca").fit(values[:200]).detect(values, hindsight=True).score
    found = json.loads(Path("out/files.json").read_text())["files"][name]
    assert found["vus_pr"] == pytest.approx(evaluate(truth, score, 19)["vus_pr"], rel=1e-4)
    assert "| VUS-PR | MSL (1) | Other (1) | All (2) |" in Path("out/table.md").read_text()
    written = Path("out/files.json").stat().st_mtime_ns
    run_script("tsb_ad", "--model", "pca", "--benchmark", "copy", "--out", "out")
    assert Path("out/files.json").stat().st_mtime_ns == written


def test_the_published_means_stand_beside_ours():
    assert "| DualRefKNN | 0.816 | 0.793 | 0.444 | 0.732 |" in study.table(
        "ours", {row["file"]: 0 for row in PUBLISHED}
    )


def test_rebuilt_files_have_the_published_buffers_and_first_anomalies(real_data):
    for row in PUBLISHED:
        file = study._rebuilt(real_data, row)
        assert tsb_ad.vus_buffer(file.values[:, 0]) == file.vus_buffer
        assert row["file"].endswith(f"_tr_{file.train_rows}_1st_{file.labels.argmax()}.csv")
