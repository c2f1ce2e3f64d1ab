"""The first-order recursion behind every running mean. `scipy.signal` has it, but takes a second to import."""

import functools

import numpy as np

_BLOCK = 8


@functools.lru_cache(maxsize=256)
def _weights(kept: float) -> np.ndarray:
    lag = np.arange(_BLOCK)[:, None] - np.arange(_BLOCK)
    return np.where(lag >= 0, kept ** np.abs(lag), 0.0)


def _row_by_row(values: np.ndarray, kept: float, previous: np.ndarray) -> np.ndarray:
    sums = np.empty(values.shape)
    for row, value in enumerate(values):
        sums[row] = previous = value + kept * previous
    return sums


def _in_blocks(values: np.ndarray, kept: float, previous: np.ndarray) -> np.ndarray:
    """Each block is one matrix product. Their last rows obey the same recursion, an eighth as long."""
    if len(values) <= 4:
        return _row_by_row(values, kept, previous)
    padded = np.empty((len(values) + -len(values) % _BLOCK, values.shape[1]))
    padded[: len(values)], padded[len(values) :] = values, 0
    blocks, weights = padded.reshape(-1, _BLOCK, values.shape[1]), _weights(kept)
    ends = _in_blocks(weights[-1] @ blocks[:-1], kept**_BLOCK, previous)
    blocks[0, 0] += kept * previous
    blocks[1:, 0] += kept * ends
    return (weights @ blocks).reshape(padded.shape)[: len(values)]


def decayed_sums(values: np.ndarray, kept: float, previous: np.ndarray | float = 0.0) -> np.ndarray:
    """`sums[t] = values[t] + kept * sums[t - 1]` along axis 0, in float64, going on from `previous`.

    >>> decayed_sums(np.array([4, 0, 1]), 0.5, previous=8).tolist()
    [8.0, 4.0, 3.0]
    """
    flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
    start = np.broadcast_to(previous, values.shape[1:]).astype(float).ravel()
    if not values.size:
        return values.astype(float)
    with np.errstate(invalid="ignore"):
        sums = _in_blocks(flat, float(kept), start)
        if not np.isfinite(sums[-1]).all():  # a product would carry NaN back to earlier rows of its block
            sums = _row_by_row(flat, kept, start)
    return sums.reshape(values.shape)
