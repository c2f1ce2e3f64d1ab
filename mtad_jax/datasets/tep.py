"""The Tennessee Eastman process (Downs and Vogel, 1993), in the files of Russell, Chiang and Braatz."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mtad_jax.datasets.download import fetched
from mtad_jax.datasets.reading import reading
from mtad_jax.datasets.recording import Recording
from mtad_jax.metrics import Labels

_TRAIN = "TEP/d00.dat"
_FAULTS = [f"d{number:02}" for number in range(1, 22)]
_CHANNELS = (*(f"xmeas_{number}" for number in range(1, 42)), *(f"xmv_{number}" for number in range(1, 12)))
_FAULT_STARTS = 160


def entities(root: Path, wanted: Sequence[str] | None) -> list[str]:
    return fetched(root, _FAULTS, wanted, _TRAIN, "TEP/{}_te.dat")


def load(root: Path, name: str, paper: bool = False) -> Recording:
    """Every fault shares one healthy run to train on, and never ends."""
    with reading(root / _TRAIN) as path:
        train = np.loadtxt(path, ndmin=2).T
    with reading(root / "TEP" / f"{name}_te.dat") as path:
        test = np.loadtxt(path, ndmin=2)
    return Recording(train, test, _CHANNELS, Labels(np.arange(len(test)) >= _FAULT_STARTS))
