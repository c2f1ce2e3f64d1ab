"""Scales each forecast's errors, and takes out their correlation across channels, at any width.

Training rows are whitened by what the other rows show. By their own, they would look smaller than new rows ever do.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mtad_jax.scoring.stages.interface import Signal, Stage
from mtad_jax.settings import ScoringConfig

_FOLDS = 5
_MOST_EXACT, _AXES, _ITERATIONS = 256, 48, 3
_RARE, _RARE_DEVIATIONS = 0.998, 4.0  # an error of a size that one row in 500 has counts for no more deviations


def _axes(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The covariance's eigenvalues and vectors. Of a wide table, only the leading ones."""
    if rows.shape[1] <= _MOST_EXACT:
        return np.linalg.eigh(rows.T @ rows / len(rows))
    basis = np.random.default_rng(0).normal(size=(rows.shape[1], _AXES))
    for _ in range(_ITERATIONS):
        basis = np.linalg.qr(rows.T @ (rows @ basis))[0]
    values, turn = np.linalg.eigh((projected := rows @ basis).T @ projected / len(rows))
    return values, basis @ turn


def _learn(errors: np.ndarray, floor: np.ndarray, config: ScoringConfig) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each channel's scale; and axes, with what to add to the scaled errors' length along each."""
    count, channels = errors.shape
    scale = np.maximum(np.sqrt((errors**2).mean(0)), floor)
    standard = errors / scale
    values, axes = _axes(standard)
    # Few rows for many channels leave directions whose variance is small by chance.
    loading = max(config.shrinkage, channels / count)
    if channels > _MOST_EXACT:
        return scale, axes, np.sqrt((1 + loading) / (np.maximum(values, 1) + loading)) * config.whiten - config.whiten
    own = (standard**2).mean(0)
    values, axes = np.linalg.eigh(axes * values @ axes.T + np.diag(1 - own + loading * own))
    return scale, axes, (np.maximum(values, 1e-6) ** -0.5 - 1) * config.whiten


def _whitened(errors: np.ndarray, scale: np.ndarray, axes: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """`errors` are (..., row, target), with the leading axes of what was learnt."""
    standard = errors / scale[..., None, :]
    return standard + (standard @ axes * gains[..., None, :]) @ axes.swapaxes(-1, -2)


@dataclass
class Decorrelation(Stage):
    takes_ticks = True
    error_scale: np.ndarray
    error_axes: np.ndarray
    error_gains: np.ndarray

    @classmethod
    def fit(cls, config: ScoringConfig, signal: Signal) -> tuple[Self, Signal]:
        learnt, held_out = [], np.empty_like(signal.residual)
        for view, errors in enumerate(signal.residual.swapaxes(0, 1)):
            floor = np.maximum(np.quantile(np.abs(errors), _RARE, axis=0) / _RARE_DEVIATIONS, config.noise_floor)
            learnt.append(_learn(errors, floor, config))
            for rows in np.array_split(np.arange(len(errors)), min(_FOLDS, len(errors))):
                held_out[rows, view] = _whitened(errors[rows], *_learn(np.delete(errors, rows, 0), floor, config))
        return cls(config, *map(np.stack, zip(*learnt, strict=True))), signal._replace(residual=held_out)

    def step(self, signal: Signal) -> Signal:
        whitened = _whitened(np.moveaxis(signal.residual, 0, -2), self.error_scale, self.error_axes, self.error_gains)
        return signal._replace(residual=np.moveaxis(whitened, -2, 0))
