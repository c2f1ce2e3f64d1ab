"""Adds the evidence up to a score.

Each level is measured in spreads above its median on held-out rows, a spread being the way to its 99th percentile.
Each counts by a logarithm, so that several mild signs outweigh a single strong one. Evidence without a spread
runs from 0 to 1, and lifts the score to its weight above the usual one, if the rest hasn't.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mtad_jax.scoring.doubt import doubt
from mtad_jax.scoring.stages.interface import Signal, Stage, shared_out
from mtad_jax.settings import ScoringConfig

_ALONE = 2.5  # the weight of the forecasts where no view compares rows with training's, as in the networks
_FEW_ROWS, _FEW_ROWS_GAIN, _ROWS_A_TARGET = 400, 4.0, 5


def _lead_weight(signal: Signal) -> float:
    """Few rows are little to compare with, so the forecasts then count for more, unless the channels wander too."""
    if not any(one.view.floor for one in signal.evidence):
        return _ALONE
    wandering = 1.0 if signal.levels is None else float(np.median(doubt(signal.levels)))
    rows, _, targets = signal.residual.shape
    learnt = 1 / (1 + (_ROWS_A_TARGET * targets / rows) ** 2)  # few rows for each target make a poor forecast too
    return 1 + _FEW_ROWS_GAIN * learnt * (min(_FEW_ROWS / rows, 1) / wandering) ** 2


def _heaviest(targets: int) -> float:
    """The lead's weight beyond which healthy rows cross the threshold's margin, so that the rest must shrink instead.

    Fewer targets are smoothed over more rows, which leaves fewer samples to tell their spread from.
    """
    return float(np.clip(2 * np.cbrt(targets), _ALONE, 4))


@dataclass
class Blending(Stage):
    takes_ticks = True
    usual_level: np.ndarray
    level_spread: np.ndarray
    lead_weight: np.ndarray
    usual_score: np.ndarray

    @classmethod
    def fit(cls, config: ScoringConfig, signal: Signal) -> tuple[Self, Signal]:
        usual, high = np.quantile([one.level for one in signal.evidence], [0.5, 0.99], axis=1)
        spread = high - usual + [one.least_spread for one in signal.evidence]
        stage = cls(config, usual, spread, np.array(_lead_weight(signal)), np.array(0.0))
        stage.usual_score = np.array(np.median(sum(stage._parts(signal))))
        return stage.fitted_on(signal)

    def _parts(self, signal: Signal) -> list[np.ndarray]:
        parts: list[np.ndarray] = []
        for one, usual, spread in zip(signal.evidence, self.usual_level.T, self.level_spread.T, strict=True):
            spreads = (one.level - usual) / (spread + (spread == 0))
            if not parts:
                lead = np.exp(np.minimum(spreads, 0)) + np.arcsinh(np.maximum(spreads, 0))
                parts.append(self.lead_weight * lead)
            else:
                excess = np.clip(spreads - one.view.onset, 0, one.view.most) * (one.least_spread > 0)
                parts.append(one.view.weight * np.log1p(excess))
        too_heavy = np.maximum(self.lead_weight / _heaviest(signal.residual.shape[-1]), 1)
        return [part / too_heavy for part in parts]

    def step(self, signal: Signal) -> Signal:
        parts = self._parts(signal)
        for index, one in enumerate(signal.evidence):
            if not np.any(one.least_spread):
                parts[index] = one.level * np.maximum(self.usual_score + one.view.weight - sum(parts), 0)
        # Some channel is always new to a view that compares rows with training's. One that also surprises is to blame.
        surprise = np.square(1 + signal.evidence[0].blame)
        evidence = tuple(one._replace(blame=one.blame * surprise) if one.view.floor else one for one in signal.evidence)
        return shared_out(signal._replace(evidence=evidence), parts)
