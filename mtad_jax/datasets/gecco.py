"""Drinking-water quality, from the GECCO 2018 industrial challenge (Moritz et al.)."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from mtad_jax.datasets.download import fetched
from mtad_jax.datasets.reading import csv_content, reading
from mtad_jax.datasets.recording import Recording
from mtad_jax.metrics import Labels

_FILE = "GECCO/GECCOWater original.zip"
_SPLIT = 16_165


def entities(root: Path, wanted: Sequence[str] | None) -> list[str]:
    return fetched(root, ["gecco"], wanted, _FILE)


def load(root: Path, name: str, paper: bool = False) -> Recording:
    """Rows with empty cells are dropped, and the first 16,165 that remain train."""
    with reading(root / _FILE) as path:
        table = pl.read_csv(csv_content(path), infer_schema=False, null_values="NA").drop_nulls()
        readings = table[:, 2:-1].cast(pl.Float64)
        seconds = table["Time"].str.to_datetime("%F %T").dt.epoch("s").cast(pl.Float64).to_numpy()
        truth = np.asarray(table["EVENT"] == "TRUE")
    (train, test), (train_seconds, test_seconds) = np.split(readings.to_numpy(), [_SPLIT]), np.split(seconds, [_SPLIT])
    return Recording(train, test, tuple(readings.columns), Labels(truth[_SPLIT:]), None, train_seconds, test_seconds)
