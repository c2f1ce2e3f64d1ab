"""A channel's cells are empty for far longer than they ever were."""

import numpy as np

from mtad_jax.pipeline.conditions.interface import Occurrence, condition
from mtad_jax.pipeline.filters import run_lengths
from mtad_jax.pipeline.step import Block, Step
from mtad_jax.settings import Settings
from mtad_jax.support.trees import Arrays

_LEAST_ROWS, _TIMES_LONGER = 10, 3


def _fit(block: Block) -> Arrays:
    # Rows without any reading were excluded from training, or never sent.
    longest = run_lengths(~block.mask, counted=block.mask.max(-1, keepdims=True)).max(0)
    return {"limit": np.where(block.mask.any(0), np.maximum(_TIMES_LONGER * longest, _LEAST_ROWS), np.inf)}


def _lasted(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, np.ndarray]:
    empty = run_lengths(~block.mask, state["empty"])
    return {"empty": empty[-1]}, empty * (empty > params["limit"])


def make_step(settings: Settings) -> Step:
    return condition("missing", _fit, _lasted, lambda params: {"empty": np.zeros(params["limit"].shape, np.int32)})


def describe(found: Occurrence) -> str:
    return f"{found.who} had no readings for {found.lasted}."
