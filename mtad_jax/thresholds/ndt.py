"""Non-parametric dynamic thresholding (Hundman, Constantinou, Laporte, Colwell and Soderstrom, KDD 2018)."""

import numpy as np
import scipy

from mtad_jax.support.decay import decayed_sums
from mtad_jax.support.spans import runs


def ndt(scores: np.ndarray, z_min: float = 3.0, z_max: float = 13.0) -> float:
    """The `mean + z std`, in half steps of z, with the largest `(dmean / mean + dstd / std) / (rows + runs ** 2)`.

    The changes are those from leaving out the rows above it. If no score exceeds the lowest candidate, that one wins.
    """
    scores = np.asarray(scores, float)
    mean, deviation = scores.mean(), scores.std()
    if deviation <= 1e-12 * abs(mean):
        return float(scores.max())

    levels = mean + deviation * np.arange(z_min, z_max + 0.25, 0.5)
    in_tail = scores > levels[0]
    if not in_tail.any():
        return float(levels[0])
    # Only the tail differs between candidates, so the rest is summed once. Arrays are (candidate, row of the tail).
    body, tail, before = scores[~in_tail], scores[in_tail], np.r_[-np.inf, scores[:-1]][in_tail]
    levels = levels[levels < tail.max()]
    above = tail > levels[:, None]
    count, run_count = above.sum(1), (above & (before <= levels[:, None])).sum(1)
    kept, kept_count = np.where(above, 0, tail - body.mean()), len(scores) - count
    shift = kept.sum(1) / kept_count
    kept_deviation = np.sqrt((len(body) * body.var() + (kept**2).sum(1)) / kept_count - shift**2)
    change = (mean - body.mean() - shift) / (abs(mean) or 1) + 1 - kept_deviation / deviation
    return float(levels[np.argmax(change / (count + run_count**2))])


def prune(errors: np.ndarray, level: float, least_drop: float) -> np.ndarray:
    """A level per row: `level`, raised over the runs that don't stand out.

    Runs are ranked by their peak, with the largest normal error last. Those after the last relative drop of more
    than `least_drop` are normal again.
    """
    levels = np.full(len(errors), level)
    ranked = sorted(runs(errors > level).tolist(), key=lambda run: -errors[run[0] : run[1]].max())
    peaks = np.array([errors[start:stop].max() for start, stop in ranked] + [errors[errors <= level].max(initial=0)])
    drops = np.flatnonzero(peaks[1:] < (1 - least_drop) * peaks[:-1])
    for rank in range(drops[-1] + 1 if len(drops) else 0, len(ranked)):
        levels[slice(*ranked[rank])] = peaks[rank] * (1 + 1e-6)
    return levels


def rolling_ndt(
    scores: np.ndarray,
    z_min: float = 3.0,
    z_max: float = 13.0,
    batch: int = 70,
    history: int = 2100,
    span: float = 105,
    least_drop: float = 0.13,
) -> np.ndarray:
    """The original rolling form, with smoothing and pruning. **It looks ahead within each batch.**

    Each row's threshold is the raw score that would bring its smoothed score to the batch's level.
    """
    scores, weight = np.asarray(scores, float), 2 / (span + 1)
    smoothed = decayed_sums(weight * scores, 1 - weight, scores[0])
    levels = np.empty(len(scores))
    for start in range(0, len(scores), batch):
        first = max(start + batch - history, 0)
        recent = smoothed[first : start + batch]
        levels[start : start + batch] = prune(recent, ndt(recent, z_min, z_max), least_drop)[start - first :]
    return scores + (levels - smoothed) / weight


def ml4its_ndt(scores: np.ndarray, penalised: bool) -> float:
    """NDT as the ML4ITS code of MTAD-GAT has it: z from 2.5 to 11.5, and no term for the number of runs.

    The change is divided by the number of rows within 49 of one above the level, if `penalised`, and those must be
    under half of all. Without a candidate, the level is the largest score.
    """
    scores = np.asarray(scores, float)
    mean, deviation, merits = scores.mean(), scores.std(), {}
    for level in mean + deviation * np.arange(2.5, 12, 0.5):
        above = scores >= level
        if 0 < (near := scipy.ndimage.maximum_filter1d(above, 99, mode="constant").sum()) < len(scores) / 2:
            rest = scores[~above]
            merits[float(level)] = (2 - rest.mean() / mean - rest.std() / deviation) / (near if penalised else 1)
    return max(reversed(merits), key=merits.__getitem__, default=float(scores.max()))
