"""A straight line in time, in the channels whose stretches keep closely to one."""

import numpy as np

from mtad_jax.pipeline import robust
from mtad_jax.support.clocks import DAY, WEEK
from mtad_jax.support.constants import Constants

_STRETCHES = 12


def _stretches(seconds: np.ndarray) -> list[np.ndarray]:
    """Of whole weeks or days where there are enough, so that a season doesn't bend the line."""
    whole = np.ptp(seconds)
    cycle = next((cycle for cycle in (WEEK, DAY) if whole >= _STRETCHES * cycle / 2), whole / _STRETCHES)
    length = cycle * max(whole // (_STRETCHES * cycle), 1)
    numbers = (seconds.max() - seconds) // length
    return [rows for number in range(round(whole / length - 0.4)) if len(rows := np.flatnonzero(numbers == number))]


def fit_slopes(values: np.ndarray, seconds: np.ndarray, auto: Constants) -> np.ndarray:
    """Each channel's rise per second, or 0. It is the least-squares line through the medians of a dozen stretches."""
    if len(stretches := _stretches(seconds)) < _STRETCHES / 2:
        return np.zeros(values.shape[1])
    levels = np.array([robust.median(robust.sample(values[rows])) for rows in stretches])
    times = np.where(np.isnan(levels), np.nan, np.array([[seconds[rows].mean()] for rows in stretches]))
    levels, times = levels - robust.mean(levels), times - robust.mean(times)
    slopes = robust.mean(levels * times) / np.maximum(robust.mean(times**2), 1e-30)
    bends, rows = robust.mean((levels - slopes * times) ** 2), robust.sample(np.arange(len(values)))
    left = values[rows] - np.outer(seconds[rows] - seconds[0], slopes)
    # Noise averages out in a stretch, and wandering doesn't. A random walk looks straight now and then.
    noise_share = 1 - bends / np.maximum(robust.mean((left - robust.mean(left)) ** 2), 1e-30)
    is_straight = bends < auto.unexplained * np.maximum(noise_share, auto.least_ratio) * robust.mean(levels**2)
    return np.where(is_straight & ((~np.isnan(levels)).sum(0) >= _STRETCHES / 2), slopes, 0)
