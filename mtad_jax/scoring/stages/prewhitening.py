"""Takes out of each channel's residual what its own recent past predicts.

A network's errors come in long, smooth stretches wherever the data sits a little outside what it learnt. What is
new in a row is the part of its error that the errors before it didn't foretell.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mtad_jax.scoring.stages.interface import Signal, Stage
from mtad_jax.settings import ScoringConfig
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


@dataclass
class Prewhitening(Stage):
    lags: np.ndarray

    @staticmethod
    def is_wanted(config: ScoringConfig) -> bool:
        return config.error_lags > 0

    @classmethod
    def fit(cls, config: ScoringConfig, signal: Signal) -> tuple[Self, Signal]:
        flat = signal.residual.reshape(len(signal.residual), -1)
        return cls(config, fit_lags(flat, config.error_lags)).fitted_on(signal)

    def first_state(self) -> Arrays:
        return {"lagged": np.zeros(self.lags.T.shape)}

    def step(self, signal: Signal) -> Signal:
        flat = signal.residual.reshape(len(signal.residual), -1)
        fresh, self.state["lagged"] = innovations(flat, self.lags, self.state["lagged"])
        return signal.where_signed(fresh.reshape(signal.residual.shape))
