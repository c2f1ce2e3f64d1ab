"""When the clocks change, a pattern may follow the wall clock or stay. The hour that has fitted best since is taken."""

import itertools

import numpy as np

from mtad_jax.support.clocks import DAY, HOUR
from mtad_jax.support.decay import decayed_sums
from mtad_jax.support.trees import Arrays

SHIFTS = np.array([0, -HOUR, HOUR])


def init(entities: int) -> Arrays:
    return {"misfit": np.zeros((entities, len(SHIFTS))), "changed": np.zeros(entities, bool)}


def best_shift(
    before: np.ndarray, misfit: np.ndarray, is_changing: np.ndarray, interval: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The next sums of the (time, entity, shift) misfits over about a day, and each row's best shift.

    While the clocks may be changing, each row is judged alone.
    """
    total, kept = misfit.astype(float), 1 - np.fmin(interval / DAY, 1)
    edges = [0, *(np.flatnonzero(np.diff(is_changing, axis=0).any(1)) + 1), len(misfit)]
    for start, stop in itertools.pairwise(edges):
        alone = is_changing[start]
        for memory in set(kept[~alone].tolist()):
            alike = ~alone & (kept == memory)
            total[start:stop, alike] = decayed_sums(total[start:stop, alike], memory, before[alike])
        before = np.where(alone[:, None], 0, total[stop - 1])
    return before, total.argmin(-1)
