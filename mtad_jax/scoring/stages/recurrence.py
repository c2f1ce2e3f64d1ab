"""Discounts errors that come back on a schedule, such as a nightly job's. The period is found in training."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from mtad_jax.scoring.stages.interface import Signal, Stage
from mtad_jax.settings import ScoringConfig
from mtad_jax.support.trees import Arrays

_SHORTEST, _LONGEST = 200, 20_000  # rows; a shorter cycle is found at one of its multiples
_LEAST_CORRELATION, _LEAST_REPEATS = 0.09, 6
_SLACK = 2  # rows by which a job may be early or late
_DISCOUNT = 0.8


def find_period(sizes: np.ndarray) -> int:
    """The lag at which bursts in (row, channel) error sizes best repeat, or 0 if none clearly does."""
    longest = min(len(sizes) // _LEAST_REPEATS, _LONGEST)
    if longest <= _SHORTEST:
        return 0
    bursts = np.minimum(sizes, 10)
    bursts = bursts - scipy.ndimage.uniform_filter1d(bursts, 30, axis=0)
    length = scipy.fft.next_fast_len(2 * len(sizes))
    correlation = scipy.fft.irfft((np.abs(scipy.fft.rfft(bursts, length, axis=0)) ** 2).sum(1), length)[:longest]
    correlation /= 1 - np.arange(longest) / len(sizes)
    period = _SHORTEST + int(correlation[_SHORTEST:].argmax())
    needed = max(_LEAST_CORRELATION, 5 / np.sqrt(len(sizes)))
    return period if correlation[period] > needed * correlation[0] + 1e-6 else 0


def empty_memory(period: int, channels: int) -> np.ndarray:
    return np.zeros((2 * period + _SLACK, channels))


def _echo(joined: np.ndarray, period: int, count: int) -> np.ndarray:
    """For each of the last `count` rows, the error that stood at its place in both of the last two periods."""
    near = (
        scipy.ndimage.maximum_filter1d(joined[start : start + count + 2 * _SLACK], 2 * _SLACK + 1, axis=0)[
            _SLACK:-_SLACK
        ]
        for start in (0, period)
    )
    return np.minimum(*near)


def fit_ceiling(sizes: np.ndarray, period: int) -> np.ndarray:
    """The largest echo in training. No more is ever discounted, so that a long fault can't excuse itself."""
    return _echo(np.concatenate([empty_memory(period, sizes.shape[1]), sizes]), period, len(sizes)).max(0)


def discount(sizes: np.ndarray, period: int, ceiling: np.ndarray, memory: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sizes less most of their echo, and the next `memory`."""
    joined = np.concatenate([memory, sizes])
    echo = np.minimum(_echo(joined, period, len(sizes)), ceiling)
    return np.maximum(sizes - _DISCOUNT * echo, 0), joined[len(sizes) :]


@dataclass
class Recurrence(Stage):
    period: np.ndarray
    echo_ceiling: np.ndarray
    echoes: np.ndarray  # the last training rows' error sizes, since new rows usually follow them

    @staticmethod
    def is_wanted(config: ScoringConfig) -> bool:
        return config.discount_recurring

    @classmethod
    def fit(cls, config: ScoringConfig, signal: Signal) -> tuple[Self | None, Signal]:
        if not (period := find_period(np.abs(signal.residual[:, 0]))):
            return None, signal
        sizes = np.abs(signal.residual[:, cls._views(config)]).reshape(len(signal.residual), -1)
        in_training = cls(config, np.array(period), fit_ceiling(sizes, period), empty_memory(period, sizes.shape[1]))
        discounted = in_training.step(signal)
        return replace(in_training, echoes=in_training.state["echoes"].astype(np.float32)), discounted

    def first_state(self) -> Arrays:
        return {"echoes": self.echoes}

    def step(self, signal: Signal) -> Signal:
        residual, views = signal.residual.copy(), self._views(self.config)
        flat = np.abs(residual[:, views]).reshape(len(residual), -1)
        sizes, self.state["echoes"] = discount(flat, int(self.period), self.echo_ceiling, self.state["echoes"])
        residual[:, views] = np.sign(residual[:, views]) * sizes.reshape(residual[:, views].shape)
        return signal._replace(residual=residual)

    @staticmethod
    def _views(config: ScoringConfig) -> slice:
        """Those that lead the score."""
        return slice(1 if config.stages == "forecasts" else None)
