"""Runs of true values in a mask."""

import numpy as np


def runs(mask: np.ndarray, merge_gap: int = 0) -> np.ndarray:
    """Half-open (start, stop) pairs. Runs that at most `merge_gap` rows separate become one.

    >>> runs(np.array([1, 1, 0, 1, 0, 0, 1]), merge_gap=1).tolist()
    [[0, 4], [6, 7]]
    """
    edges = np.flatnonzero(np.diff(np.asarray(mask, bool), prepend=False, append=False))
    starts, stops = edges[::2], edges[1::2]
    apart = np.flatnonzero(starts[1:] - stops[:-1] > merge_gap)
    return np.column_stack([np.r_[starts[:1], starts[apart + 1]], np.r_[stops[apart], stops[-1:]]])
