"""Takes out each residual's mean on held-out rows."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mtad_jax.scoring.stages.interface import Signal, Stage
from mtad_jax.settings import ScoringConfig


@dataclass
class Centring(Stage):
    takes_ticks = True
    centre: np.ndarray

    @classmethod
    def fit(cls, config: ScoringConfig, signal: Signal) -> tuple[Self, Signal]:
        signed = np.array([view.signed for view in signal.views])
        return cls(config, signal.residual.mean(0, dtype=float) * signed[:, None]).fitted_on(signal)

    def step(self, signal: Signal) -> Signal:
        return signal._replace(residual=signal.residual - self.centre)
