"""Where in its pattern each row lies, when rows have no times: at the shift that has fitted the recent ones best."""

import numpy as np

from mtad_jax.support.constants import Constants
from mtad_jax.support.decay import decayed_sums

_STRIDE = 8  # once a whole cycle has been seen, one row in this many is enough
_VALUES_AT_ONCE = 2**21


def best_shifts(
    sums: np.ndarray, profile: np.ndarray, readings: np.ndarray, slots: np.ndarray, rows: np.ndarray, auto: Constants
) -> tuple[np.ndarray, np.ndarray]:
    """Each shift's next decayed misfit, and each row's best shift from its slot. Readings and profile are in spreads.

    `sums` is empty before the first row, which is then taken to follow training unless another shift fits better.
    """
    count, channels = profile.shape
    sums = sums if len(sums) == count else auto.knee * (np.arange(count) > 0)
    is_read, best = (rows < max(count, auto.patience_rows)) | (rows % _STRIDE == 0), [np.array([sums.argmin()])]
    if not len(read := is_read.nonzero()[0]):
        return sums, best[0].repeat(len(rows))
    kept = 1 - 1 / max(2 * count / _STRIDE, auto.patience_rows / 4)
    for part in np.array_split(read, -(-len(read) * count // _VALUES_AT_ONCE)):
        known = np.isfinite(readings[part])
        distance = known @ np.square(profile).T - 2 * np.where(known, readings[part], 0) @ profile.T
        misfit = np.take_along_axis(distance, (slots[part, None] + np.arange(count)) % count, 1)
        # Noise would explain a little of it, and a fault says little about the phase.
        misfit = np.clip(misfit - misfit.min(1, keepdims=True) - np.sqrt(channels), 0, auto.far**2 * channels)
        total = decayed_sums(misfit, kept, sums)
        sums = total[-1].copy()
        best.append(total.argmin(1))
    return sums, np.concatenate(best)[np.cumsum(is_read)]
