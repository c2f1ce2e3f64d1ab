"""Where in its pattern each row lies, when rows have no times: at the shift that has fitted the recent ones best."""

import numpy as np

from mtad_jax.pipeline.filters import between
from mtad_jax.support.constants import Constants
from mtad_jax.support.decay import decayed_sums

_STRIDE = 8  # once a whole cycle has been seen, one row in this many is enough
_VALUES_AT_ONCE = 2**21


def rows_read(rows: np.ndarray, count: int, auto: Constants) -> np.ndarray:
    """Marks the rows, by their numbers, that may change the shift of a pattern with `count` slots."""
    return (rows < max(count, auto.patience_rows)) | (rows % _STRIDE == 0)


def best_shifts(
    sums: np.ndarray, profile: np.ndarray, readings: np.ndarray, slots: np.ndarray, is_read: np.ndarray, auto: Constants
) -> tuple[np.ndarray, np.ndarray]:
    """Each shift's next decayed misfit, and each row's best shift from its slot. Readings and profile are in spreads.

    `sums` is empty before the first row, which is then taken to follow training unless another shift fits better.
    """
    count, channels = profile.shape
    sums = sums if len(sums) == count else auto.knee * (np.arange(count) > 0)
    read, best = is_read.nonzero()[0], [np.array([sums.argmin()])]
    kept = 1 - 1 / max(2 * count / _STRIDE, auto.patience_rows / 4)
    at_once = max(_VALUES_AT_ONCE // count, 1)
    for part in (read[start : start + at_once] for start in range(0, len(read), at_once)):
        known = np.isfinite(readings[part])
        distance = known @ np.square(profile).T - 2 * np.where(known, readings[part], 0) @ profile.T
        misfit = np.take_along_axis(distance, (slots[part, None] + np.arange(count)) % count, 1)
        # Noise would explain a little of it, and a fault says little about the phase.
        misfit = between(misfit - misfit.min(1, keepdims=True) - channels**0.5, 0, auto.far**2 * channels)
        total = decayed_sums(misfit, kept, sums)
        sums = total[-1].copy()
        best.append(total.argmin(1))
    return sums, np.concatenate(best)[np.cumsum(is_read)]
