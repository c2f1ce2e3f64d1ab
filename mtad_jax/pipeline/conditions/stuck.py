"""A channel that used to move repeats one value for far longer than it ever did."""

import numpy as np

from mtad_jax.pipeline.conditions.interface import Occurrence, condition
from mtad_jax.pipeline.filters import earlier, forward_filled, run_lengths
from mtad_jax.pipeline.step import Block, Step
from mtad_jax.settings import Settings
from mtad_jax.support.trees import Arrays

_LEAST_ROWS, _TIMES_LONGER = 15, 4
_LONGEST_GAP = 10  # rows; after that the channel is missing instead
_MOVING_SHARE = 0.05  # of the rows; a channel that changes less often is a setpoint


def _fit(block: Block) -> Arrays:
    both, same = block.mask[1:] & block.mask[:-1], block.values[1:] == block.values[:-1]
    limit = np.maximum(_TIMES_LONGER * (run_lengths(both & same).max(0) + 1), _LEAST_ROWS)
    return {"limit": np.where((both & ~same).sum(0) > _MOVING_SHARE * both.sum(0), limit, np.inf)}


def _init(params: Arrays) -> Arrays:
    none = np.zeros(params["limit"].shape, np.int32)
    return {"last": np.full(none.shape, np.nan), "repeats": none, "empty": none}


def _lasted(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, np.ndarray]:
    """A gap neither ends the repeats nor counts as one."""
    held = forward_filled(block.values, block.mask, state["last"])
    repeats = run_lengths(held == earlier(held, state["last"]), state["repeats"], block.mask)
    empty = run_lengths(~block.mask, state["empty"])
    holds = (repeats >= params["limit"]) & (empty <= _LONGEST_GAP)
    return {"last": held[-1], "repeats": repeats[-1], "empty": empty[-1]}, (repeats + 1) * holds


def make_step(settings: Settings) -> Step:
    return condition("stuck", _fit, _lasted, _init)


def describe(found: Occurrence) -> str:
    return f"{found.who} stayed at {'one value each' if found.columns[1:] else found.last_value} for {found.lasted}."
