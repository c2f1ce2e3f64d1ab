"""Scales each view's residuals, and takes out their correlation across channels."""

import numpy as np

from mtad_jax.pipeline.step import Block, Step
from mtad_jax.settings import ScoringConfig, Settings
from mtad_jax.support.trees import Arrays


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


def make_step(settings: Settings) -> Step:
    config = settings.scoring

    def fit(block: Block) -> Arrays:
        correlate = [config.whiten and view.signed for view in block.views]
        by_entity = (zip(views, correlate, strict=True) for views in block.residual.transpose(1, 2, 0, 3))
        return {"whitener": np.array([[_whitener(rows, config, full) for rows, full in views] for views in by_entity])}

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        whitened = block.residual.transpose(1, 2, 0, 3) @ params["whitener"]
        return state, block.replace(residual=whitened.transpose(2, 0, 1, 3))

    return Step(step, fit)
