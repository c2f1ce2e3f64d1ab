"""Scales each forecast's errors, and takes out their correlation across channels, at any width.

Training rows are whitened by what the other rows show. By their own, they would look smaller than new rows ever do.
"""

import numpy as np

from mtad_jax.pipeline.step import Block, Step
from mtad_jax.settings import ScoringConfig, Settings
from mtad_jax.support.trees import Arrays

_LEARNT = ("error_scale", "error_axes", "error_gains")
_FOLDS = 5
_MOST_EXACT, _AXES, _ITERATIONS = 256, 48, 3
_RARE, _RARE_DEVIATIONS = 0.998, 4.0  # an error of a size that one row in 500 has counts for no more deviations


def _axes(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and vectors of each entity's covariance. Of a wide table, only the leading ones."""
    count, channels = rows.shape[1:]
    if channels <= _MOST_EXACT:
        return np.linalg.eigh(rows.mT @ rows / count)
    basis = np.random.default_rng(0).normal(size=(channels, _AXES))
    for _ in range(_ITERATIONS):
        basis = np.linalg.qr(rows.mT @ (rows @ basis))[0]
    values, turn = np.linalg.eigh((projected := rows @ basis).mT @ projected / count)
    return values, basis @ turn


def _learn(errors: np.ndarray, floor: np.ndarray, config: ScoringConfig) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From (entity, time, target): each channel's scale, and axes with what to add to the errors along each."""
    count, channels = errors.shape[1:]
    scale = np.maximum(np.sqrt((errors**2).mean(1)), floor)
    standard = errors / scale[:, None]
    values, axes = _axes(standard)
    # Few rows for many channels leave directions whose variance is small by chance.
    loading = max(config.shrinkage, channels / count)
    if channels > _MOST_EXACT:
        return scale, axes, np.sqrt((1 + loading) / (np.maximum(values, 1) + loading)) * config.whiten - config.whiten
    variance = (standard**2).mean(1, keepdims=True)
    values, axes = np.linalg.eigh(
        axes * values[:, None] @ axes.mT + np.eye(channels) * (1 - variance + loading * variance)
    )
    return scale, axes, (np.maximum(values, 1e-6) ** -0.5 - 1) * config.whiten


def _whitened(errors: np.ndarray, scale: np.ndarray, axes: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """`errors` are (..., time, target), with the leading axes of what was learnt."""
    standard = errors / scale[..., None, :]
    return standard + (standard @ axes * gains[..., None, :]) @ axes.mT


def make_step(settings: Settings) -> Step:
    config = settings.scoring

    def fit(block: Block) -> tuple[Arrays, Block]:
        learnt, held_out, count = [], np.empty_like(block.residual), len(block.residual)
        for view, errors in enumerate(block.residual.transpose(2, 1, 0, 3)):
            floor = np.maximum(np.quantile(np.abs(errors), _RARE, axis=1) / _RARE_DEVIATIONS, config.noise_floor)
            learnt.append(_learn(errors, floor, config))
            for rows in np.array_split(np.arange(count), min(_FOLDS, count)):
                from_the_others = _learn(np.delete(errors, rows, 1), floor, config)
                held_out[rows, :, view] = _whitened(errors[:, rows], *from_the_others).swapaxes(0, 1)
        params = {name: np.stack(views, 1) for name, *views in zip(_LEARNT, *learnt, strict=True)}
        return params, block.replace(residual=held_out)

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        whitened = _whitened(block.residual.transpose(1, 2, 0, 3), *(params[name] for name in _LEARNT))
        return state, block.replace(residual=whitened.transpose(2, 0, 1, 3))

    return Step(step, fit_transform=fit)
