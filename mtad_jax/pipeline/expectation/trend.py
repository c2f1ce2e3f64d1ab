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


def _without_a_fault(squares: np.ndarray, wild: float) -> np.ndarray:
    """The mean, without the largest if that is `wild` deviations beyond the others."""
    worst = np.fmax.reduce(squares)
    others = robust.mean(np.where(squares < worst, squares, np.nan))
    return np.where(worst > wild**2 * others, others, robust.mean(squares))


def fit_slopes(values: np.ndarray, seconds: np.ndarray, auto: Constants) -> np.ndarray:
    """Each channel's rise per second, or 0. It is the Theil-Sen line through the medians of a dozen stretches."""
    if len(stretches := _stretches(seconds)) < _STRETCHES / 2:
        return np.zeros(values.shape[1])
    levels = np.array([robust.median(robust.sample(values[rows])) for rows in stretches])
    times = np.array([[seconds[rows].mean() - seconds[0]] for rows in stretches])
    first, second = np.triu_indices(len(times), 1)
    slopes = np.nan_to_num(robust.median((levels[first] - levels[second]) / (times[first] - times[second])))
    rows = robust.sample(np.arange(len(values)))
    bends, scatter = levels - slopes * times, values[rows] - np.outer(seconds[rows] - seconds[0], slopes)
    left = _without_a_fault(np.square(bends - robust.median(bends)), auto.wild)
    whole, scatter = (robust.mean(np.square(part - robust.mean(part))) for part in (slopes * times, scatter))
    # Noise averages out in a stretch, and wandering doesn't. A random walk looks straight now and then.
    noise_share = 1 - left / np.maximum(scatter, 1e-30)
    is_straight = left < auto.unexplained * np.maximum(noise_share, auto.least_ratio) * whole
    return np.where(is_straight & ((~np.isnan(levels)).sum(0) >= _STRETCHES / 2), slopes, 0)
