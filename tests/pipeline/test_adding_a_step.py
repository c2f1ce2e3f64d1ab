"""The manual's step and condition, added to a copy of the package as the manual says."""

import json
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import polars as pl
import pytest

from tests.helpers import ROOT, assert_close, waves
from tests.service.samples import table
from tests.test_manual import blocks

PAGE = ROOT / "docs/adding-a-step.md"
PROGRAM = """
import json, pathlib, polars as pl
from mtad_jax import Detector
from tests.service.in_process import Running

Detector(settings={"model.window": 12, "model.memories": 32}).fit("old.csv").save("model")
detector, rows = Detector.load("model"), pl.read_csv("new.csv")
result, stream, ticks = detector.detect(rows), detector.stream(), []
service = Running(state=pathlib.Path("state"), model=pathlib.Path("model"))
for number, tick in enumerate(rows.iter_slices(2)):
    if number == 62:
        stream.save("stream.npz")
        stream = detector.stream("stream.npz")
    ticks += stream.update_many(tick).to_dicts()
pushed = sum((service.http.post("/api/v1/rows", content=part.write_csv()).json() for part in rows.iter_slices(14)), [])
reasons = [*result.conditions()["reason"], *(one["reason"] for one in service.events() if one["kind"] == "negative")]
print(json.dumps([result.to_polars().to_dicts(), ticks, pushed, reasons]))
"""


@pytest.mark.slow
def test_one_file_and_one_line_work_in_files_ticks_and_the_service(tmp_path):
    shutil.copytree(ROOT / "mtad_jax", tmp_path / "mtad_jax")
    for source in blocks(PAGE, "python"):
        (tmp_path / re.match(r"# (\S+)", source)[1]).write_text(source)
    for header, before, added in map(str.splitlines, blocks(PAGE, "diff")):
        text = (path := tmp_path / header.removeprefix("--- ")).read_text()
        assert text.count(f"\n{before[1:]}\n") == 1
        path.write_text(text.replace(f"\n{before[1:]}\n", f"\n{before[1:]}\n{added[1:]}\n"))
    values = {name: waves(500, seed=seed) for seed, name in enumerate("ab")}
    values["a"][460:466, 1] = -0.5
    for file, start, stop in (("old.csv", 0, 400), ("new.csv", 400, 500)):
        frames = (table(name, rows[start:stop], start) for name, rows in values.items())
        pl.concat(frames).sort("time", maintain_order=True).write_csv(tmp_path / file)

    environment = os.environ | {"PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT}"}
    printed = subprocess.check_output([sys.executable, "-c", PROGRAM], cwd=tmp_path, env=environment)
    whole, *live, reasons = json.loads(printed)
    assert [number for number, row in enumerate(whole) if "negative:" in row["conditions"]] == [*range(120, 132, 2)]
    assert len(reasons) == 2 and all(reason.endswith("fell below zero, to -0.5.") for reason in reasons)
    scores = np.array([row["score"] for row in whole])
    assert scores[122] - scores[120] > 3 * abs(scores[120] - scores[118])  # the fault's first row is despiked
    for answers in live:
        assert_close(np.array([row["score"] for row in answers]), scores, 1e-3)
        assert [";".join(row["conditions"]) for row in answers] == [row["conditions"] for row in whole]
