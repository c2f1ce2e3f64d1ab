"""Filling NaN and infinities."""

import numpy as np

from mtad_jax.pipeline.filters import forward_filled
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
    filled = values.reshape(len(values), -1).copy()
    missing, before = missing.reshape(filled.shape), np.ravel(before)
    columns = np.flatnonzero(missing.any(0))
    if config.fill == "previous":
        filled[:, columns] = forward_filled(filled[:, columns], ~missing[:, columns], before[columns])
    for column in columns if config.fill == "linear" else ():
        gaps, known = np.flatnonzero(missing[:, column]), np.flatnonzero(~missing[:, column])
        filled[gaps, column] = np.interp(gaps, np.r_[-1, known], np.r_[before[column], filled[known, column]])
    return filled.reshape(values.shape)


def fill_with_constant(readings: np.ndarray, config: DataConfig) -> np.ndarray:
    """Zero and fixed fills stand for readings. They can lie outside the others' range, and then belong to it."""
    return readings if config.fill in ("previous", "linear") else fill_gaps(readings, config, readings[0])
