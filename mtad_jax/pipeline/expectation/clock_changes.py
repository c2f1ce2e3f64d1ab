"""When the clocks change, a pattern may follow the wall clock or stay. Each channel takes what has fitted since."""

import itertools

import numpy as np

from mtad_jax.support.clocks import HOUR, WEEK
from mtad_jax.support.decay import decayed_sums
from mtad_jax.support.trees import Arrays

SHIFTS = np.array([0, -HOUR, HOUR])


def init(entities: int, channels: int) -> Arrays:
    return {"misfit": np.zeros((entities, len(SHIFTS), channels)), "changed": np.zeros(entities, bool)}


def best_shift(
    before: np.ndarray, misfit: np.ndarray, is_changing: np.ndarray, interval: np.ndarray, gain: float
) -> tuple[np.ndarray, np.ndarray]:
    """The next sums of the (time, entity, shift, channel) misfits over about a week, and each reading's shift.

    A shift may leave at most `gain` of the misfit, since after any other change some shift is a little better than
    none. While the clocks may be changing, each row is judged alone.
    """
    total, kept = misfit.astype(float), 1 - np.fmin(interval / WEEK, 1)
    edges = [0, *(np.flatnonzero(np.diff(is_changing, axis=0).any(1)) + 1), len(misfit)]
    for start, stop in itertools.pairwise(edges):
        alone = is_changing[start]
        for memory in set(kept[~alone].tolist()):
            alike = ~alone & (kept == memory)
            total[start:stop, alike] = decayed_sums(total[start:stop, alike], memory, before[alike])
        before = np.where(alone[:, None, None], 0, total[stop - 1])
    return before, (total / np.where(SHIFTS, gain, 1)[:, None]).argmin(2)
