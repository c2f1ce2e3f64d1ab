"""Takes out of each channel's residual what its own recent past predicts.

A network's errors come in long, smooth stretches wherever the data sits a little outside what it learnt. What is
new in a row is the part of its error that the errors before it didn't foretell.
"""

import functools

import numpy as np

from mtad_jax.legacy.calibration.evidence import where_signed
from mtad_jax.pipeline.stacking import ragged, stack
from mtad_jax.pipeline.step import Block, Step
from mtad_jax.settings import Settings
from mtad_jax.support.trees import Arrays

_ROWS_PER_LAG = 20
_PENALTY = 1.0


def _lagged(joined: np.ndarray, lags: int) -> np.ndarray:
    """(row, channel, lag), oldest first."""
    return np.lib.stride_tricks.sliding_window_view(joined[:-1], lags, axis=0)


def fit_lags(centred: np.ndarray, most_lags: int) -> np.ndarray:
    """Ridge autoregression coefficients, (channel, lag)."""
    lags = min(most_lags, max(len(centred) // _ROWS_PER_LAG, 1))
    past = _lagged(centred, lags).swapaxes(0, 1)
    gram = past.swapaxes(1, 2) @ past + _PENALTY * np.eye(lags)
    return np.linalg.solve(gram, past.swapaxes(1, 2) @ centred[lags:].T[:, :, None])[:, :, 0]


def innovations(centred: np.ndarray, coefficients: np.ndarray, memory: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unforetold part of each row, and the next `memory` of rows."""
    joined = np.concatenate([memory, centred])
    return centred - np.einsum("rcl,cl->rc", _lagged(joined, len(memory)), coefficients), joined[len(centred) :]


def _by_entity(block: Block) -> np.ndarray:
    """(entity, time, the targets of every view)."""
    return block.residual.reshape(*block.residual.shape[:2], -1).swapaxes(0, 1)


def make_step(settings: Settings) -> Step | None:
    """An entity with few training rows has fewer lags, so each is taken alone."""
    most_lags = settings.scoring.error_lags

    def fit(block: Block) -> Arrays:
        return {"lags": ragged(fit_lags(rows, most_lags) for rows in _by_entity(block))}

    def init(params: Arrays) -> Arrays:
        return {"lagged": ragged(np.zeros(lags.T.shape) for lags in params["lags"])}

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        fresh, memories = zip(*map(innovations, _by_entity(block), params["lags"], state["lagged"]), strict=True)
        return {"lagged": ragged(memories)}, where_signed(block, np.stack(fresh, 1).reshape(block.residual.shape))

    return Step(step, fit, init, stack=functools.partial(stack, unpadded=None)) if most_lags else None
