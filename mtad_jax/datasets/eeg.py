"""EEG Eye State (Roesler; UCI). Open eyes, class 0, are the anomaly."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from mtad_jax.datasets.download import fetched
from mtad_jax.datasets.reading import reading
from mtad_jax.datasets.recording import Recording
from mtad_jax.metrics import Labels

_FILE = "EEG/eeg-eye-state.csv"
_SPLIT = 6653  # the start of the longest stretch of closed eyes, so that the test rows hold plenty of both classes


def entities(root: Path, wanted: Sequence[str] | None) -> list[str]:
    return fetched(root, ["eeg"], wanted, _FILE)


def load(root: Path, name: str, paper: bool = False) -> Recording:
    """Trains on the closed-eye stretches before row 6,653, and tests on every row from there."""
    with reading(root / _FILE) as path:
        table = pl.read_csv(path.read_bytes(), infer_schema=False).cast(pl.Float64)
        eyes_open, signals = np.asarray(table["class"] == 0), table.drop("class")
    values = signals.to_numpy()
    labels = Labels(eyes_open[_SPLIT:])
    return Recording(values[:_SPLIT], values[_SPLIT:], tuple(signals.columns), labels, usable=~eyes_open[:_SPLIT])
