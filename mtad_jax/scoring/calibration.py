"""Turns any model's residuals into a score, through stages fitted on held-out training rows. See docs/auto.md."""

from collections.abc import Sequence

import numpy as np

from mtad_jax.models.contract import View
from mtad_jax.scoring.stages.bias_watch import BiasWatch
from mtad_jax.scoring.stages.blaming import Blaming
from mtad_jax.scoring.stages.blending import Blending
from mtad_jax.scoring.stages.centring import Centring
from mtad_jax.scoring.stages.decorrelation import Decorrelation
from mtad_jax.scoring.stages.drift_follower import DriftFollower
from mtad_jax.scoring.stages.interface import Signal, Stage
from mtad_jax.scoring.stages.limits import Limits
from mtad_jax.scoring.stages.masking import Masking
from mtad_jax.scoring.stages.novelty import Novelty
from mtad_jax.scoring.stages.pooling import Pooling
from mtad_jax.scoring.stages.prewhitening import Prewhitening
from mtad_jax.scoring.stages.recurrence import Recurrence
from mtad_jax.scoring.stages.smoothing import Smoothing
from mtad_jax.scoring.stages.weighing import Weighing
from mtad_jax.scoring.stages.whitening import Whitening
from mtad_jax.settings import ScoringConfig
from mtad_jax.support.trees import Arrays

RESOLUTION = 0.1  # differences in the score below this are rounding, not evidence
# By `scoring.stages`. Saved models name their list, so a stage that joins one must either learn something, and is then
# skipped for models that lack it, or depend on a setting that is off for them.
STAGES: dict[str, tuple[type[Stage], ...]] = {
    "blended": (
        Masking,
        Limits,
        Centring,
        Prewhitening,
        DriftFollower,
        Novelty,
        Blaming,
        Decorrelation,
        Recurrence,
        Pooling,
        Blending,
    ),
    "forecasts": (
        Centring,
        Prewhitening,
        DriftFollower,
        Blaming,
        Whitening,
        Recurrence,
        Smoothing,
        BiasWatch,
        Weighing,
    ),
}


def wanted_stages(config: ScoringConfig) -> list[type[Stage]]:
    return [kind for kind in STAGES[config.stages] if kind.is_wanted(config)]


class Calibrator:
    """One entity's stages. `fitted` holds what they learnt and `state` what they remember, each as it is saved."""

    def __init__(self, config: ScoringConfig, views: Sequence[View], fitted: Arrays) -> None:
        self._views, self.fitted = tuple(views), fitted
        self.stages = [
            kind(config, *(fitted[name] for name in kind.learnt_names()))
            for kind in wanted_stages(config)
            if set(kind.learnt_names()) <= set(fitted)
        ]
        self.by_kind = {type(stage): stage for stage in self.stages}

    @classmethod
    def fit(
        cls,
        config: ScoringConfig,
        views: Sequence[View],
        residual: np.ndarray,
        seconds: np.ndarray | None = None,
        levels: np.ndarray | None = None,
    ) -> tuple[Arrays, np.ndarray]:
        """The fitted arrays, and the contributions of the (row, view, target) residuals that they come from."""
        fitted: Arrays = {}
        signal = Signal(residual, tuple(views), 0, seconds, levels=levels)
        for kind in wanted_stages(config):
            stage, signal = kind.fit(config, signal)
            if stage:
                fitted |= {name: getattr(stage, name) for name in kind.learnt_names()}
        return fitted, signal.contribution

    def __call__(self, residual: np.ndarray, position: int, seconds: np.ndarray | None = None) -> np.ndarray:
        """(row, target) contributions, which add up to each row's score."""
        return self.run(residual, position, seconds).contribution

    def run(
        self,
        residual: np.ndarray,
        position: int,
        seconds: np.ndarray | None = None,
        levels: np.ndarray | None = None,
        known: np.ndarray | None = None,
    ) -> Signal:
        signal = Signal(residual, self._views, position, seconds, levels=levels, known=known)
        for stage in self.stages:
            signal = stage.step(signal)
        return signal

    @property
    def state(self) -> Arrays:
        return {name: array for stage in self.stages for name, array in stage.saved_state().items()}

    @state.setter
    def state(self, saved: Arrays) -> None:
        for stage in self.stages:
            stage.resume(saved)
