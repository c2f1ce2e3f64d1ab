"""Gives each channel the patience that the operator chose for it."""

from collections.abc import Sequence

import numpy as np

from mtad_jax.errors import require
from mtad_jax.pipeline import recent
from mtad_jax.pipeline.step import Block, Patience, Step
from mtad_jax.settings import FOR_EVER, Settings
from mtad_jax.support.alert_settings import NEVER
from mtad_jax.support.by_channel import value_for
from mtad_jax.support.clocks import parse_duration
from mtad_jax.support.trees import Arrays


def chosen_rows(settings: Settings, channel: str, interval: float) -> int | None:
    """None if the operator chose no patience for that channel. `interval` is NaN for rows without times."""
    if (text := value_for(settings.alerts.patience, channel)) is None:
        return None
    if text == NEVER or text.isdecimal():
        return FOR_EVER if text == NEVER else min(int(text), FOR_EVER)
    require(interval > 0, f"the patience {text} is a time, and the model's rows have none. Give a number of rows.")
    return int(np.clip(round(parse_duration(text, "patience") / interval), 1, FOR_EVER))


def rows_for(settings: Settings, channel: str, interval: np.ndarray) -> int:
    """For how many rows a change in that channel must last to be the new normal."""
    return chosen_rows(settings, channel, float(interval)) or int(recent.patience_rows(settings, interval))


def make_step(settings: Settings, channels: Sequence[str]) -> Step | None:
    def stack(entities: Sequence[Arrays]) -> Arrays:
        intervals, alike = np.unique([arrays["interval"] for arrays in entities], return_inverse=True)
        rows = np.array([[rows_for(settings, name, interval) for name in channels] for interval in intervals])
        return recent.in_blocks(settings, rows[alike])._asdict()

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        return state, block.replace(patience=Patience(params["rows"], params["majority"]))

    return Step(step, stack=stack) if settings.alerts.patience and settings.scoring.stages == "pooled" else None
