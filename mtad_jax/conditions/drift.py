"""A channel has crept well outside its training range. One that jumped there is the score's to flag."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mtad_jax.conditions.interface import Condition, Sight, run_lengths
from mtad_jax.scoring.filters import ewma
from mtad_jax.support.spans import runs

_QUICK_SPAN, _SLOW_SPAN = 5, 30
_OUTSIDE, _WELL_OUTSIDE = 0.5, 1.4  # training ranges from the middle
_GRADUAL = 0.35  # the most of the way that the quick mean may ever have been ahead of the slow one
_LEAST_ROWS = 20


@dataclass
class Drift(Condition):
    kind = "drift"
    varies: np.ndarray  # a constant channel has no range to leave

    @classmethod
    def fit(cls, training: Sight) -> Self:
        return cls(np.ptp(training.plain, axis=0) > 0)

    def first_state(self) -> dict[str, np.ndarray]:
        return {name: np.zeros(len(self.varies)) for name in ("quick", "slow", "steepest", "outside")}

    def step(self, sight: Sight) -> np.ndarray:
        state, found = self.state, np.zeros(sight.plain.shape, np.int32)
        quick, slow = ewma(sight.plain, _QUICK_SPAN, state["quick"]), ewma(sight.plain, _SLOW_SPAN, state["slow"])
        away = np.minimum(np.abs(quick), np.abs(slow))
        outside, steepest = (np.abs(quick) > _OUTSIDE) & self.varies, np.zeros(len(self.varies))
        lengths = run_lengths(outside, state["outside"])
        for channel in np.flatnonzero(outside[-1] | (away > _WELL_OUTSIDE).any(0)):
            for start, stop in runs(outside[:, channel]):
                rows = (slice(start, stop), channel)
                ahead = np.maximum(np.abs(quick[rows] - slow[rows]), state["steepest"][channel] * (start == 0))
                ahead = np.maximum.accumulate(ahead)
                crept = (away[rows] > _WELL_OUTSIDE) & (ahead < _GRADUAL * away[rows]) & (lengths[rows] >= _LEAST_ROWS)
                found[rows], steepest[channel] = lengths[rows] * crept, ahead[-1] * (stop == len(found))
        self.state = {"quick": quick[-1], "slow": slow[-1], "steepest": steepest, "outside": lengths[-1] * 1.0}
        return found
