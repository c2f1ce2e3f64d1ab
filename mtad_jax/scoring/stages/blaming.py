"""Notes each target's share of the error. It comes before whitening, which smears a fault over related channels."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mtad_jax.scoring.stages.interface import Signal, Stage
from mtad_jax.settings import ScoringConfig
from mtad_jax.support.trees import Arrays

_FLOOR = 0.1  # of the noise floor: a quiet channel that moves is to blame, even if it alone raises no alert
# By `scoring.stages`. A forecast soon follows a lasting fault, so blame remembers its onset as long as the score does.
_SPANS = {"blended": 16, "forecasts": 5}


@dataclass
class Blaming(Stage):
    takes_ticks = True
    blame_scale: np.ndarray

    @classmethod
    def fit(cls, config: ScoringConfig, signal: Signal) -> tuple[Self, Signal]:
        return cls(config, (signal.residual**2).mean(0) + (_FLOOR * config.noise_floor) ** 2).fitted_on(signal)

    def first_state(self) -> Arrays:
        return {"blame": np.zeros_like(self.blame_scale)}

    def step(self, signal: Signal) -> Signal:
        squares = signal.residual**2 / self.blame_scale
        return signal._replace(blame=self.running_mean("blame", squares, _SPANS[self.config.stages]))
