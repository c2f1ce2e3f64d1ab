"""An entity sends no rows, though its interval says that it should. The row that ends the silence shows it."""

import functools

import numpy as np

from mtad_jax.pipeline.conditions.interface import Occurrence, condition
from mtad_jax.pipeline.filters import earlier
from mtad_jax.pipeline.stacking import stack
from mtad_jax.pipeline.step import Block, Step
from mtad_jax.settings import Settings
from mtad_jax.support.clocks import DAY, HOUR, is_clock_change
from mtad_jax.support.trees import Arrays

LEAST_SILENT_ROWS = 11.5  # a shorter gap is filled in
_TIMES_LONGER = 1.5  # than the gaps that recur in training, as nights and weekends may


def _learn(seconds: np.ndarray) -> Arrays:
    moves_on = np.diff(seconds) > 0
    times, steps = seconds[:-1][moves_on], np.diff(seconds)[moves_on]
    if len(steps) < 3:
        return {"interval": np.array(np.nan), "limit": np.array(np.inf)}
    third, second, first = np.argsort(steps)[-3:]
    same_hour = abs((times[first] - times[second] + DAY / 2) % DAY - DAY / 2) <= HOUR
    interval, recurring = np.median(steps), steps[second if same_hour else third]
    return {"interval": interval, "limit": np.maximum(LEAST_SILENT_ROWS * interval, _TIMES_LONGER * recurring)}


def _lasted(is_local: bool, params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, np.ndarray]:
    before = earlier(block.seconds, state["last"])
    if (ends := block.seconds - before > params["limit"]).any() and is_local:  # only those times jump
        ends &= ~is_clock_change(np.nan_to_num(before), np.nan_to_num(block.seconds), params["interval"])
    return {"last": block.seconds[-1]}, 2 * ends  # it began at the row before


def make_step(settings: Settings) -> Step:
    def fit(block: Block) -> Arrays:
        return stack([_learn(seconds) for seconds in block.seconds.T])

    lasted = functools.partial(_lasted, settings.data.timezone is None)
    return condition("silent", fit, lasted, lambda params: {"last": np.full(len(params["limit"]), np.nan)})


def describe(found: Occurrence) -> str:
    return f"no rows came for {'a long time before this one' if found.began_earlier else found.lasted}."
