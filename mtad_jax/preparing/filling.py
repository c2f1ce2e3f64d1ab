"""Filling NaN and infinities."""

import numpy as np

from mtad_jax.settings import DataConfig


def fill_gaps(values: np.ndarray, config: DataConfig, before: np.ndarray) -> np.ndarray:
    """`before` stands for the row before the first. Only the "linear" fill reads later rows.

    >>> fill_gaps(np.array([[np.nan], [2.0], [np.inf]]), DataConfig(), before=np.array([1.0])).ravel()
    array([1., 2., 2.])
    """
    missing = ~np.isfinite(values)
    if not missing.any():
        return values
    if config.fill in ("zero", "fixed"):
        return np.where(missing, config.fill_value if config.fill == "fixed" else 0, values)
    if len(values) == 1:
        return np.where(missing, before, values).astype(values.dtype, copy=False)
    filled = values.copy()
    for channel in np.flatnonzero(missing.any(0)):
        gaps, known = np.flatnonzero(missing[:, channel]), np.flatnonzero(~missing[:, channel])
        readings = np.r_[before[channel], values[known, channel]]
        if config.fill == "linear":
            filled[gaps, channel] = np.interp(gaps, np.r_[-1, known], readings)
        else:
            filled[gaps, channel] = readings[np.searchsorted(known, gaps)]
    return filled
