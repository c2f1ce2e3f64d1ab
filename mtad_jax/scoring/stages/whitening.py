"""Scales each view's residuals, and takes out their correlation across channels."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mtad_jax.scoring.stages.interface import Signal, Stage
from mtad_jax.settings import ScoringConfig


def _whitener(steady: np.ndarray, config: ScoringConfig, correlate: bool) -> np.ndarray:
    """The symmetric inverse root of the covariance, which keeps each output closest to its own channel."""
    count, channels = steady.shape
    covariance = steady.T @ steady / count
    variance = np.diag(covariance)
    if not correlate:
        return np.diag((variance + config.noise_floor**2) ** -0.5)
    # Few rows for many channels leave directions whose variance is small by chance.
    shrinkage = max(config.shrinkage, channels / count)
    loaded = covariance + np.diag(shrinkage * variance + np.maximum(config.noise_floor**2 - variance, 0))
    values, vectors = np.linalg.eigh(loaded)
    return vectors / np.sqrt(values) @ vectors.T


@dataclass
class Whitening(Stage):
    whitener: np.ndarray

    @classmethod
    def fit(cls, config: ScoringConfig, signal: Signal) -> tuple[Self, Signal]:
        by_view = zip(signal.residual.swapaxes(0, 1), signal.views, strict=True)
        matrices = [_whitener(residual, config, config.whiten and view.signed) for residual, view in by_view]
        return cls(config, np.stack(matrices)).fitted_on(signal)

    def step(self, signal: Signal) -> Signal:
        return signal._replace(residual=(signal.residual.swapaxes(0, 1) @ self.whitener).swapaxes(0, 1))
