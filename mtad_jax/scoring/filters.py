"""Causal filters that give the same output however their input is cut into pieces."""

from collections.abc import Iterator

import numpy as np

from mtad_jax.support.decay import decayed_sums

Position = int | np.ndarray  # how many rows came before; in a tick, for each entity
Ended = bool | np.ndarray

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


def blocks(position: Position, count: int, size: int) -> Iterator[tuple[slice, Ended]]:
    """Cut `count` rows that start at `position` at each multiple of `size`. The flag says that a block ends there.

    For a tick's one row, the flag is a mask of the entities, unless they all agree.
    """
    if isinstance(position, np.ndarray):
        ended = (position + 1) % size == 0
        yield slice(0, 1), ended if 0 < ended.sum() < len(ended) else bool(ended[0])
        return
    start = 0
    while start < count:
        boundary = start + size - (position + start) % size
        yield slice(start, min(boundary, count)), boundary <= count
        start = boundary


def where_ended(ended: Ended, new: np.ndarray, old: np.ndarray) -> np.ndarray:
    return new if ended is True else np.where(np.reshape(ended, (-1,) + (1,) * (new.ndim - 1)), new, old)


def median_of(means: np.ndarray, axis: int = 0) -> np.ndarray:
    return np.sort(means, axis).take(_MEDIAN_BLOCKS // 2, axis)


def recent_median_state(start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The block means and the unfinished block's sum, as if every earlier row had been `start`."""
    return np.repeat(start[None].astype(np.float32), _MEDIAN_BLOCKS, axis=0), np.zeros(start.shape)


def recent_median(
    values: np.ndarray, position: Position, means: np.ndarray, unfinished: np.ndarray, median: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The median of the means of the last 21 whole blocks of 100 rows, and the next state.

    It stays put through a fault of up to 1,000 rows, and then moves to it at once.
    """
    medians, axis = np.empty_like(values), np.ndim(position)
    for rows, ended in blocks(position, len(values), _MEDIAN_BLOCK):
        medians[rows] = median
        unfinished = unfinished + values[rows].sum(0, dtype=float)
        if ended is not False:
            means, median, own = means.copy(), median.copy(), ... if ended is True else ended
            latest = np.expand_dims(unfinished[own] / _MEDIAN_BLOCK, axis)
            means[own] = np.concatenate([np.delete(means[own], 0, axis), latest], axis)
            median[own], unfinished[own] = median_of(means[own], axis), 0
    return medians, means, unfinished, median
