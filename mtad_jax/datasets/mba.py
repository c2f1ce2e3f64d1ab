"""A minute of two-lead ECG from the MIT-BIH Arrhythmia Database (Moody and Mark, 2001)."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from mtad_jax.datasets.download import fetched
from mtad_jax.datasets.reading import around, reading
from mtad_jax.datasets.recording import Recording
from mtad_jax.metrics import Labels

_LEADS = ("ECG1", "ECG2")


def entities(root: Path, wanted: Sequence[str] | None) -> list[str]:
    return fetched(root, ["mba"], wanted, "MBA/test.xlsx", "MBA/labels.xlsx")  # train.xlsx is the same as test.xlsx


def load(root: Path, name: str, paper: bool = False) -> Recording:
    """Trains on the first half, and labels the second half's abnormal beats.

    The paper's protocol trains on the test series itself, and labels every beat, the normal ones too.
    """
    with reading(root / "MBA" / "test.xlsx") as path:
        values = pl.read_excel(path.read_bytes(), infer_schema_length=0).select(_LEADS)[1:].cast(pl.Float64).to_numpy()
    with reading(root / "MBA" / "labels.xlsx") as path:
        sheet = pl.read_excel(path.read_bytes(), infer_schema_length=0)
        # The headers are shifted: "Sample" and "#" hold the sample number and the beat's type.
        beats, abnormal = sheet["Sample"].cast(pl.Int64).to_numpy(), np.asarray(sheet["#"] != "N")
    truth = around(beats if paper else beats[abnormal], 20, 19, len(values))
    if paper:
        return Recording(values, values, _LEADS, Labels(truth))
    split = len(values) // 2
    return Recording(values[:split], values[split:], _LEADS, Labels(truth[split:]))
