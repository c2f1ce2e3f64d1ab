"""Discounts errors that come back on a schedule, such as a nightly job's. The period is found in training."""

import functools

import numpy as np
import scipy

from mtad_jax.pipeline.stacking import ragged, stack
from mtad_jax.pipeline.step import Block, Step
from mtad_jax.settings import Settings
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


def make_step(settings: Settings) -> Step | None:
    """Each entity has a period of its own, or none."""
    leading = slice(1 if settings.scoring.stages == "forecasts" else None)  # the views that lead the score

    def sizes_of(block: Block, entity: int) -> np.ndarray:
        return np.abs(block.residual[:, entity, leading]).reshape(len(block.residual), -1)

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        residual, echoes = block.residual.copy(), state["echoes"].copy()
        for entity in np.flatnonzero(params["period"].astype(bool)).tolist():
            period, ceiling, errors = (
                params["period"][entity],
                params["echo_ceiling"][entity],
                residual[:, entity, leading],
            )
            sizes, echoes[entity] = discount(sizes_of(block, entity), int(period), ceiling, echoes[entity])
            errors[:] = np.sign(errors) * sizes.reshape(errors.shape)
        return {"echoes": echoes}, block.replace(residual=residual)

    def learn(block: Block, entity: int) -> Arrays:
        if not (period := find_period(np.abs(block.residual[:, entity, 0]))):
            return {}
        ceiling = fit_ceiling(sizes_of(block, entity), period)
        return {"period": np.array(period), "echo_ceiling": ceiling, "echoes": empty_memory(period, len(ceiling))}

    def fit(block: Block) -> tuple[Arrays, Block]:
        """New rows usually follow the last training rows, so those are their first echoes."""
        if not (params := stack([learn(block, entity) for entity in range(len(block.position))], unpadded=None)):
            return {}, block
        state, block = step(params, params, block)
        return params | {
            "echoes": ragged(None if rows is None else np.float32(rows) for rows in state["echoes"])
        }, block

    if not settings.scoring.discount_recurring:
        return None
    return Step(step, None, lambda params: {"echoes": params["echoes"]}, fit, functools.partial(stack, unpadded=None))
