"""Adds the evidence up to a score. The first leads, and each other adds to it once it passes its onset."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mtad_jax.scoring.stages.interface import Signal, Stage, shared_out
from mtad_jax.settings import ScoringConfig


@dataclass
class Weighing(Stage):
    onset: np.ndarray
    spread: np.ndarray

    @classmethod
    def fit(cls, config: ScoringConfig, signal: Signal) -> tuple[Self, Signal]:
        onset = np.array([np.quantile(one.level, one.view.onset) for one in signal.evidence])
        usual, high = np.quantile([one.level for one in signal.evidence], [0.5, 0.99], axis=1)
        spread = np.maximum(high, onset) - usual + [one.least_spread for one in signal.evidence]
        return cls(config, onset, spread).fitted_on(signal)

    def step(self, signal: Signal) -> Signal:
        parts = [signal.evidence[0].level / self.spread[0]]
        for one, onset, spread in zip(signal.evidence[1:], self.onset[1:], self.spread[1:], strict=False):
            parts.append(one.view.weight * np.log1p(np.maximum(one.level - onset, 0) / spread))
        return shared_out(signal, parts)
