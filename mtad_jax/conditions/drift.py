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
    kind, by_column = "drift", True
    varies: np.ndarray  # a constant channel has no range to leave

    @classmethod
    def fit(cls, training: Sight) -> Self:
        return cls(np.ptp(training.plain, axis=0) > 0)

    def first_state(self) -> dict[str, np.ndarray]:
        return {name: np.zeros(len(self.varies)) for name in ("quick", "slow", "steepest", "outside")}

    def _steepest(self, ahead: np.ndarray, outside: np.ndarray, far: np.ndarray) -> np.ndarray:
        """The most that the quick mean has been ahead since it left the range, in the channels where that matters."""
        before, steepest = self.state["steepest"], np.zeros(ahead.shape)
        if len(ahead) == 1:
            return np.maximum(ahead, before) * outside
        for channel in np.flatnonzero(outside[-1] | far.any(0)):
            for start, stop in runs(outside[:, channel]):
                rows = (slice(start, stop), channel)
                steepest[rows] = np.maximum.accumulate(np.maximum(ahead[rows], before[channel] * (start == 0)))
        return steepest

    def step(self, sight: Sight) -> np.ndarray:
        state = self.state
        quick, slow = ewma(sight.plain, _QUICK_SPAN, state["quick"]), ewma(sight.plain, _SLOW_SPAN, state["slow"])
        away, outside = np.minimum(np.abs(quick), np.abs(slow)), (np.abs(quick) > _OUTSIDE) & self.varies
        lengths, far = run_lengths(outside, state["outside"]), away > _WELL_OUTSIDE
        steepest = self._steepest(np.abs(quick - slow), outside, far)
        last = {"quick": quick, "slow": slow, "steepest": steepest, "outside": lengths}
        self.state = {name: part[-1].astype(float) for name, part in last.items()}
        return lengths * (far & (steepest < _GRADUAL * away) & (lengths >= _LEAST_ROWS))
