"""A channel that wanders slowly has shown little of its range, so what is learnt of it needs a wider berth."""

import numpy as np

_FEW = 5.0  # independent stretches of training


def effective_sample_size(values: np.ndarray) -> np.ndarray:
    """How many independent readings each column is worth, by the variance of its means over long blocks."""
    worth, variance = np.full(values.shape[1:], np.inf), values.var(0)
    for count in (count for count in (4, 8, 16, 32) if count <= len(values)):
        means = np.stack([block.mean(0) for block in np.array_split(values, count)])
        worth = np.minimum(worth, count * (variance + 1e-12) / (means.var(0, ddof=1) + 1e-14))
    return worth


def uncertainty_factor(values: np.ndarray) -> np.ndarray:
    """A factor for each column of (row, ..., channel). One that looks steady among wanderers may be so by chance."""
    worth = effective_sample_size(values)
    lack = _FEW / np.minimum(worth, np.median(worth, axis=-1, keepdims=True))
    return 1 + lack + lack**2
