"""Changes to what an entity has accepted as its new normal, other than by waiting out the patience."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mtad_jax.online.clock import RowBatch
from mtad_jax.online.runner import Runner
from mtad_jax.pipeline.preprocessing.new_level import least_squares
from mtad_jax.pipeline.step import Block, Patience, Step
from mtad_jax.settings import CONDITION_KINDS, FOR_EVER
from mtad_jax.support.trees import Arrays

SAMPLED_ROWS = 48  # that stand for a change
_LEVEL, _PATTERN, _HABIT = "new_level", "new_pattern", "habituation"


def can_accept(runner: Runner) -> bool:
    """The earlier steps have no new normal of a channel."""
    return runner.fleet.settings.scoring.stages == "pooled"


def inherited(own: Arrays, others: Sequence[Arrays]) -> Arrays:
    """An entity's state, with the changes that most of the `others` have accepted. All must be of one member."""
    medians = {
        name: np.sort([state[name] for state in others], axis=0)[len(others) // 2]
        for name in own
        if name.partition(":")[0] in (_LEVEL, _HABIT)
    }
    return own | medians | {name: others[0][name] for name in own if name.startswith(f"{_PATTERN}:")}


def _with_blocks_of(block: Block, rows: int) -> Block:
    return block.replace(patience=Patience(np.full_like(block.patience.rows, rows), block.patience.majority))


def _as_if_lasting(step: Step, params: Arrays, state: Arrays, block: Block, rows: np.ndarray) -> Arrays:
    """The step's state after each block that it remembers has been those rows."""
    repeated = np.tile(rows, state["means"].shape[1])
    by_row = {name: part for name, part in vars(block).items() if isinstance(part, np.ndarray) and part.ndim > 1}
    lasting = block.replace(**{name: part[repeated] for name, part in by_row.items()}, position=block.position * 0)
    empty = {name: np.zeros_like(state[name]) for name in ("sum", "count")}
    return step.step(params, state | empty, _with_blocks_of(lasting, len(rows)))[0]


def _merged(chosen: Any, new: Arrays, old: Arrays) -> Arrays:
    return {name: np.where(chosen, new[name], old[name]).astype(old[name].dtype) for name in old}


def _new_levels(old: Arrays, new: Arrays, blamed: np.ndarray | None) -> Arrays:
    had, has = (state["level"].any((0, 1)) for state in (old, new))
    chosen = had & ~old["slope"].any((0, 1)) if blamed is None else blamed | (has & ~had)
    unseen = old["unseen"] * (blamed is None)  # the earlier level stays normal too, for as long as it usually does
    return _merged(chosen, new | {"unseen": unseen, "moved": np.zeros_like(old["moved"])}, old)


def _is_unusual(residual: np.ndarray, far: float) -> np.ndarray:
    """Whether the mean square of so few standardised rows is beyond chance."""
    return np.square(residual).mean(0) > 1 + far * np.sqrt(2 / len(residual))


def accept(runner: Runner, entity: str, latest: RowBatch, rows: np.ndarray, blamed: np.ndarray | None) -> None:
    """Takes some `rows` of the entity's `latest` ones as its new normal, as if they had lasted for the patience.

    The steps then read the latest rows again, so that no window or mean remembers the alert. `blamed` marks the
    channels that raised it. Without it, no further level is accepted, and those that are get estimated anew.
    """
    steps, params, state, position = runner.parts_of(entity)
    auto = runner.fleet.settings.auto
    values, first = latest.values[:, None], np.maximum(position - len(latest.values), 0)
    block, after = Block(first, values, np.isfinite(values), latest.seconds[:, None], latest.texts[:, None]), {}
    for name, step in steps.items():
        if name == "threshold":
            break
        if name in CONDITION_KINDS:
            continue
        if name == _LEVEL:
            lasting = _as_if_lasting(step, params[name], state[name], block, rows)
            after[name] = _new_levels(state[name], lasting | least_squares(lasting, len(rows), auto), blamed)
        elif name == _HABIT:
            lasting = _as_if_lasting(step, params[name], state[name], block, rows)
            after[name] = _merged(_is_unusual(block.residual[rows], auto.far), lasting, state[name])
        if name in after:  # with blocks that never end, these rows don't count twice
            block = step.step(params[name], after[name], _with_blocks_of(block, FOR_EVER))[1]
        else:
            moved_on, block = step.step(params[name], state[name], block)
            after |= {name: moved_on} if _LEVEL in after and name != _PATTERN else {}
    runner.change(entity, after)
