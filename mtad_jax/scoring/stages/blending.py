"""Adds the evidence up to a score, which is about 1 on a usual row.

Each level is measured in spreads above its median on held-out rows, a spread being the way to its 99th percentile.
Each counts by a logarithm, so that several mild signs outweigh a single strong one.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mtad_jax.scoring.stages.interface import Signal, Stage, shared_out
from mtad_jax.settings import ScoringConfig


@dataclass
class Blending(Stage):
    usual_level: np.ndarray
    level_spread: np.ndarray

    @classmethod
    def fit(cls, config: ScoringConfig, signal: Signal) -> tuple[Self, Signal]:
        usual, high = np.quantile([one.level for one in signal.evidence], [0.5, 0.99], axis=1)
        return cls(config, usual, high - usual + [one.least_spread for one in signal.evidence]).fitted_on(signal)

    def step(self, signal: Signal) -> Signal:
        parts: list[np.ndarray] = []
        for one, usual, spread in zip(signal.evidence, self.usual_level, self.level_spread, strict=False):
            spreads = (one.level - usual) / (spread or 1)
            if not parts:
                parts.append(np.exp(np.minimum(spreads, 0)) + np.arcsinh(np.maximum(spreads, 0)))
            elif one.least_spread:
                parts.append(one.view.weight * np.log1p(np.maximum(spreads - one.view.onset, 0)))
            else:
                parts.append(one.view.weight * one.level)
        return shared_out(signal, parts)
