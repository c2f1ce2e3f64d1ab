"""Daphnet Freezing of Gait (Bächlin et al., 2010): body-worn accelerometers at 64 Hz."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from mtad_jax.datasets.download import fetched
from mtad_jax.datasets.reading import reading
from mtad_jax.datasets.recording import Recording
from mtad_jax.metrics import Labels

_RUNS = ["S01R02", "S02R01", "S02R02", "S03R02", "S07R02"]  # those with a freeze
_CHANNELS = tuple(
    f"{place}_{axis}" for place in ("ankle", "thigh", "trunk") for axis in ("forward", "vertical", "lateral")
)
_OUTSIDE, _FREEZE = 0, 2
_TRAINING_SHARE = 0.8


def entities(root: Path, wanted: Sequence[str] | None) -> list[str]:
    return fetched(root, _RUNS, wanted, "Daphnet/{}.txt")


def load(root: Path, name: str, paper: bool = False) -> Recording:
    """Rows outside the experiment are dropped. The first 80% of the rows before the first freeze train."""
    with reading(root / "Daphnet" / f"{name}.txt") as path:
        table = pl.read_csv(path.read_bytes(), has_header=False, separator=" ").cast(pl.Float64).to_numpy()
        table = table[table[:, -1] != _OUTSIDE]
        split = int(_TRAINING_SHARE * np.flatnonzero(table[:, -1] == _FREEZE)[0])
    train, test = np.split(table, [split])
    labels = Labels(test[:, -1] == _FREEZE)
    return Recording(train[:, 1:-1], test[:, 1:-1], _CHANNELS, labels, None, train[:, 0] / 1000, test[:, 0] / 1000)
