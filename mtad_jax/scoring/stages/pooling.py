"""Turns all the forecasts' errors into the leading evidence: their size over the targets, smoothed."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mtad_jax.models.contract import View
from mtad_jax.scoring.stages.interface import Evidence, Signal, Stage, root_mean_square
from mtad_jax.settings import ScoringConfig
from mtad_jax.support.trees import Arrays

_VIEW = View("forecasts")
_RECENT_SHARE = 0.3  # of the span
_LEAST_SPREAD = 0.05


def _sizes(residual: np.ndarray) -> np.ndarray:
    """Between the mean size, which many small errors move, and the root mean square, which one large one does."""
    return (root_mean_square(residual) + np.abs(residual).mean(-1)).mean(-1) / 2


@dataclass
class Pooling(Stage):
    takes_ticks = True
    usual_error: np.ndarray
    least_error_spread: np.ndarray

    @classmethod
    def fit(cls, config: ScoringConfig, signal: Signal) -> tuple[Self, Signal]:
        usual, (rows, _, targets) = np.median(_sizes(signal.residual)), signal.residual.shape
        # With few rows for each channel, the final model's errors differ from those of the held-out ones.
        return cls(config, np.array(usual), np.array(_LEAST_SPREAD + usual * min(targets / rows, 1) / 2)).fitted_on(
            signal
        )

    def first_state(self) -> Arrays:
        return {"error": self.usual_error, "recent_error": self.usual_error}

    def step(self, signal: Signal) -> Signal:
        sizes, targets = _sizes(signal.residual), signal.residual.shape[-1]
        span = self.config.span or max(16, 60 / np.sqrt(targets))
        level = self.running_mean("error", sizes, span)
        if self.config.quick_release:  # a mean alone keeps an alert up long after its fault has ended
            recent = self.running_mean("recent_error", sizes, max(_RECENT_SHARE * span, 1))
            level = np.minimum(level, (1 + targets**-0.5) * recent)  # fewer targets, noisier mean
        # The first view alone blames, because a forecast from all channels spreads one's fault over the others.
        lead = Evidence(_VIEW, level, signal.blame[..., 0, :], self.least_error_spread)
        return signal._replace(evidence=(lead, *signal.evidence))
