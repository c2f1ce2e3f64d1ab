"""Causal filters that give the same output however their input is cut into pieces."""

from collections.abc import Iterator

import numpy as np
from scipy.signal import lfilter


def ewma(values: np.ndarray, span: float, previous: np.ndarray) -> np.ndarray:
    """The exponentially weighted mean along axis 0, going on from the `previous` output.

    >>> ewma(np.array([4.0, 4.0]), span=3, previous=np.array(0.0))
    array([2., 3.])
    """
    weight = 2 / (span + 1)
    if len(values) == 1:
        return weight * values + (1 - weight) * previous
    start = (1 - weight) * np.broadcast_to(previous, (1, *values.shape[1:]))
    return lfilter([weight], [1, weight - 1], values, axis=0, zi=start)[0]


def blocks(position: int, count: int, size: int) -> Iterator[tuple[slice, bool]]:
    """Cut `count` rows that start at `position` at each multiple of `size`. The flag says that a block ends there."""
    start = 0
    while start < count:
        boundary = start + size - (position + start) % size
        yield slice(start, min(boundary, count)), boundary <= count
        start = boundary
