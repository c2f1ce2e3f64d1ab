"""Causal filters that give the same output however their input is cut into pieces."""

from collections.abc import Iterator

import numpy as np

from mtad_jax.support.decay import decayed_sums

_MEDIAN_BLOCK, _MEDIAN_BLOCKS = 100, 21


def ewma(values: np.ndarray, span: float, previous: np.ndarray) -> np.ndarray:
    """The exponentially weighted mean along axis 0, going on from the `previous` output.

    >>> ewma(np.array([4.0, 4.0]), span=3, previous=np.array(0.0))
    array([2., 3.])
    """
    weight = 2 / (span + 1)
    if len(values) == 1:
        return weight * values + (1 - weight) * previous
    sums = decayed_sums(values, 1 - weight, np.asarray(previous, float) / weight)
    sums *= weight
    return sums


def blocks(position: int, count: int, size: int) -> Iterator[tuple[slice, bool]]:
    """Cut `count` rows that start at `position` at each multiple of `size`. The flag says that a block ends there."""
    start = 0
    while start < count:
        boundary = start + size - (position + start) % size
        yield slice(start, min(boundary, count)), boundary <= count
        start = boundary


def recent_median_state(start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The block means and the unfinished block's sum, as if every earlier row had been `start`."""
    return np.repeat(start[None].astype(np.float32), _MEDIAN_BLOCKS, axis=0), np.zeros(start.shape)


def recent_median(
    values: np.ndarray, position: int, means: np.ndarray, unfinished: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The median of the means of the last 21 whole blocks of 100 rows, and the next state.

    It stays put through a fault of up to 1,000 rows, and then moves to it at once.
    """
    medians, middle = np.empty_like(values), _MEDIAN_BLOCKS // 2
    for rows, complete in blocks(position, len(values), _MEDIAN_BLOCK):
        medians[rows] = np.partition(means, middle, axis=0)[middle]
        unfinished = unfinished + values[rows].sum(0, dtype=float)
        if complete:
            means = np.concatenate([means[1:], (unfinished / _MEDIAN_BLOCK)[None]], dtype=np.float32)
            unfinished = np.zeros_like(unfinished)
    return medians, means, unfinished
