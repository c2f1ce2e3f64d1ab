"""Finds the faults among training rows, so that they aren't learnt as normal.

A fault is a rare stretch far outside a channel that is otherwise well behaved. What recurs often, or happens in a
channel that is full of bursts, is taken for the way that the machine works.
"""

import numpy as np
import scipy

from mtad_jax.support.spans import runs

_FAR, _EDGE, _SPIKE = 3.8, 2.2, 8.0  # robust standard deviations: of a 9-row mean, of its stretch's ends, of one row
_TAME = 4.0  # within which all but one in 200 of the other rows must lie
_MOST_STRETCHES, _MOST_SHARE = 8, 0.12
_MARGIN = 3  # rows


def _faults(column: np.ndarray) -> np.ndarray | None:
    known = np.isfinite(column)
    low, middle, high = np.quantile(column[known], [0.2, 0.5, 0.8]) if known.any() else (0, 0, 0)
    if not low < middle < high:
        return None
    deviation = np.where(known, column - middle, 0) / ((high - low) / 1.683)
    if np.abs(deviation).max() < _FAR:
        return None
    mean, marked = (
        np.abs(scipy.ndimage.uniform_filter1d(np.clip(deviation, -_SPIKE, _SPIKE), 9)),
        np.abs(deviation) > _SPIKE,
    )
    if len(runs(marked | (mean > _FAR), merge_gap=50)) > _MOST_STRETCHES:
        return None
    for start, stop in runs(mean > _EDGE):
        marked[start:stop] |= mean[start:stop].max() > _FAR
    if not 0 < marked.mean() <= _MOST_SHARE or (np.abs(deviation[~marked]) > _TAME).mean() > 0.005:
        return None
    return scipy.ndimage.uniform_filter1d(marked * 1.0, 2 * _MARGIN + 1) > 1e-6


def find_faults(values: np.ndarray, window: int) -> np.ndarray:
    """(start, stop, channel) for each stretch to set aside. Together they spoil at most a third of the windows."""
    found: list[tuple[int, int, int]] = []
    spoilt = np.zeros(len(values), bool)
    by_channel = {channel: mask for channel, column in enumerate(values.T) if (mask := _faults(column)) is not None}
    for channel in sorted(by_channel, key=lambda channel: by_channel[channel].sum()):
        stretches, with_these = runs(by_channel[channel], merge_gap=10), spoilt.copy()
        for start, stop in stretches:
            with_these[start : stop + window] = True
        if with_these[window:].mean() <= 1 / 3:
            found, spoilt = found + [(start, stop, channel) for start, stop in stretches], with_these
    return np.array(sorted(found), int).reshape(-1, 3)
