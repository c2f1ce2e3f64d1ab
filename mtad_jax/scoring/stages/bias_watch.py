"""Adds evidence of small errors in the leading view that keep their sign."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mtad_jax.models.contract import View
from mtad_jax.scoring.stages.interface import Evidence, Signal, Stage, root_mean_square
from mtad_jax.settings import ScoringConfig
from mtad_jax.support.trees import Arrays

_VIEW = View("bias", weight=0.3, onset=0.99)
_SPAN = 20
_LEAST_SPREAD = 0.05 / np.sqrt(_SPAN)


@dataclass
class BiasWatch(Stage):
    @staticmethod
    def is_wanted(config: ScoringConfig) -> bool:
        return config.watch_bias

    @classmethod
    def fit(cls, config: ScoringConfig, signal: Signal) -> tuple[Self, Signal]:
        return cls(config).fitted_on(signal)

    def first_state(self) -> Arrays:
        return {"bias": np.array(0.0)}

    def step(self, signal: Signal) -> Signal:
        # Clipped, so that large errors count for no more than small ones.
        bias = self.running_mean("bias", np.clip(signal.residual[:, 0], -1, 1), _SPAN)
        added = Evidence(_VIEW, root_mean_square(bias), bias**2, _LEAST_SPREAD)
        return signal._replace(evidence=(*signal.evidence, added))
