"""Flags, commands and valve states. They inform the other channels, and are no evidence while they read 0 or 1."""

from collections.abc import Sequence

import numpy as np


def is_flag(readings: np.ndarray) -> np.ndarray:
    return (readings == 0) | (readings == 1)


def switch_channels(readings: np.ndarray, targets: Sequence[int]) -> np.ndarray:
    """Marks the channels that only ever read 0 or 1, unless all the targets do, which leaves nothing else."""
    found = (is_flag(readings) | np.isnan(readings)).all(0)
    return found & ~found[list(targets)].all()
