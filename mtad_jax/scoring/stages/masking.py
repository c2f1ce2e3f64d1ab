"""A reading that was filled in is no evidence."""

from dataclasses import dataclass
from typing import Self

from mtad_jax.scoring.stages.interface import Signal, Stage
from mtad_jax.settings import ScoringConfig


@dataclass
class Masking(Stage):
    takes_ticks = True

    @classmethod
    def fit(cls, config: ScoringConfig, signal: Signal) -> tuple[Self, Signal]:
        return cls(config), signal

    def step(self, signal: Signal) -> Signal:
        if signal.known is None or signal.known.all():
            return signal
        return signal._replace(residual=signal.residual * signal.known[..., None, :])
