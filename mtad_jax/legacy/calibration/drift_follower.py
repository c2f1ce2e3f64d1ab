"""Takes slow drift out of residuals, and leaves abrupt changes in.

A *follower* tracks each residual's recent mean. While the two stay close, the *baseline* that is subtracted moves
with it. When the mean jumps away, the follower snaps to it and the baseline stays: the gap between them is a fault,
however long it lasts and whatever drifts beneath it. The gap closes when a second jump undoes most of it, or
after `_NEW_NORMAL` rows.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mtad_jax.legacy.calibration.evidence import where_signed
from mtad_jax.parallel.devices import on_cpu
from mtad_jax.pipeline.filters import ewma
from mtad_jax.pipeline.step import Block, Step
from mtad_jax.settings import Settings
from mtad_jax.support.trees import Arrays

_Axes = int | tuple[int, ...] | None

_BLOCK = 10  # rows between updates
_MEAN_SPAN, _FOLLOWER_SPAN = 20, 60
_JUMP = 4.5  # robust standard deviations of the mean about its follower
_SETTLING_BLOCKS = 4
_UNDONE, _ALL_UNDONE = 0.4, 0.6  # what may be left of one gap, or of all together, for it to close
_SMALL = 0.8  # of a jump; a gap below this fades
_NEW_NORMAL = 5000
_WORTH_COMPILING, _BLOCKS_AT_ONCE = 2**15, 512  # values of one entity, and updates
_PULL = 1 - (1 - 2 / (_FOLLOWER_SPAN + 1)) ** _BLOCK


def fit_jump_size(centred: np.ndarray) -> np.ndarray:
    zero = np.zeros(centred.shape[1:])
    mean = ewma(centred, _MEAN_SPAN, zero)
    mean -= ewma(mean, _FOLLOWER_SPAN, zero)
    by_column = np.abs(np.moveaxis(mean, 0, -1), order="C")  # along which a median is several times as fast
    return _JUMP * (1.48 * np.median(by_column, axis=-1, overwrite_input=True) + 1e-3)


def initial_state(baseline: np.ndarray) -> Arrays:
    at_rest = {name: np.zeros_like(baseline) for name in ("settling", "age", "gap_before")}
    return (
        {name: baseline.copy() for name in ("mean", "follower", "baseline")} | at_rest | {"total_before": np.array(0.0)}
    )


def _size(gaps: Any, axis: _Axes) -> Any:
    return (gaps * gaps).sum(axis, keepdims=True) ** 0.5


def _update(state: dict[str, Any], mean: Any, jump_size: Any, axis: _Axes, where: Callable = np.where) -> None:
    follower, baseline, was_settling = state["follower"], state["baseline"], state["settling"] > 0
    ahead, old_gap = mean - follower, follower - baseline
    jumped = abs(ahead) > jump_size
    gap_before = where(jumped > was_settling, abs(old_gap), state["gap_before"])
    settling = where(jumped, _SETTLING_BLOCKS, state["settling"] - was_settling)
    # A jump in one channel is a fault in all: its side effects are no drift either.
    calm = ~settling.any(axis, keepdims=True)

    move = ahead * where(calm, _PULL, 1)
    follower, baseline = follower + move, baseline + move * calm
    gap = follower - baseline
    small = (distance := abs(gap)) < _SMALL * jump_size
    age = (state["age"] + _BLOCK) * ~small
    total = _size(old_gap / jump_size, axis)
    state["total_before"] = where(was_settling.any(axis, keepdims=True), state["total_before"], total)
    all_undone = _size(gap / jump_size, axis) < _ALL_UNDONE * state["total_before"]
    closed = all_undone | calm & ((distance < _UNDONE * gap_before) | (age > _NEW_NORMAL))
    # A residual that is heading back to where training left it is no fault either.
    easing = small | (abs(follower) < abs(baseline))
    baseline = where(closed, follower, baseline + _PULL * gap * easing)
    state.update(follower=follower, baseline=baseline, settling=settling, age=age, gap_before=gap_before)


@functools.partial(jax.jit, static_argnums=4)
def _compiled_updates(state: Arrays, means: Any, count: Any, jump_size: Any, axis: _Axes) -> tuple[Arrays, Any]:
    def update(block: Any, carry: tuple) -> tuple:
        _update(state := dict(carry[0]), means[block], jump_size, axis, jnp.where)
        state = jax.tree.map(lambda new, old: new.astype(old.dtype), state, carry[0])
        return state, carry[1].at[block].set(state["baseline"])

    return jax.lax.fori_loop(0, count, update, (state, jnp.zeros_like(means)))


def _baselines(state: Arrays, means: np.ndarray, jump_size: np.ndarray, axis: _Axes, last: np.ndarray) -> np.ndarray:
    """Before the first of the blocks that end in `means`, and after each. `last` marks who has reached the last."""
    found = [state["baseline"][None]]
    if means.size < _WORTH_COMPILING or last.size > 1 or axis != -1 or not on_cpu():
        for number, mean in enumerate(means, 1):
            before = dict(state)
            _update(state, mean, jump_size, axis)
            if number == len(means) and not last.all():
                state |= {name: np.where(last[:, None, None], state[name], old) for name, old in before.items()}
            found.append(state["baseline"][None])
        return np.concatenate(found)
    with jax.enable_x64(True):  # thousands of small NumPy calls would hold every other thread up
        for start in range(0, len(means), _BLOCKS_AT_ONCE):
            count = min(len(means) - start, _BLOCKS_AT_ONCE)
            piece = means.take(range(start, start + _BLOCKS_AT_ONCE), 0, mode="clip")
            floats = {name: np.asarray(part, float) for name, part in state.items()}
            after, baselines = jax.device_get(_compiled_updates(floats, piece, count, jump_size, axis))
            state |= after
            found.append(baselines[:count])
    return np.concatenate(found)


def remove_drift(
    centred: np.ndarray, jump_size: np.ndarray, state: Arrays, position: int | np.ndarray, axis: _Axes = None
) -> np.ndarray:
    """`centred` less its baseline. Updates `state`. Jumps are judged together along `axis`, or everywhere."""
    means, into_block = ewma(centred, _MEAN_SPAN, state["mean"]), np.asarray(position) % _BLOCK
    state["mean"], reach = means[-1].copy(), len(means) + int(into_block.max())
    if reach < _BLOCK:
        return centred - state["baseline"]
    ends, entities = np.add.outer(np.arange(_BLOCK - 1, reach, _BLOCK), -into_block), np.indices(into_block.shape)
    at_ends = means[np.minimum(ends, len(means) - 1), *entities]
    baselines = _baselines(state, at_ends, jump_size, axis, (ends < len(means)).all(0))
    steady = baselines[np.add.outer(np.arange(len(means)), into_block) // _BLOCK, *entities]
    return np.subtract(centred, steady, out=steady).astype(centred.dtype, copy=False)


def make_step(settings: Settings) -> Step | None:
    def init(params: Arrays) -> Arrays:
        return initial_state(params["baseline"]) | {"total_before": np.zeros((*params["baseline"].shape[:2], 1))}

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        state, axis = dict(state), (-2, -1) if settings.scoring.stages == "forecasts" else -1
        return state, where_signed(
            block, remove_drift(block.residual, params["jump_size"], state, block.position, axis)
        )

    def fit(block: Block) -> tuple[Arrays, Block]:
        """New rows start from the baseline at the end of training."""
        params = {"jump_size": fit_jump_size(block.residual), "baseline": np.zeros(block.residual.shape[1:])}
        state, steady = step(params, init(params), block)
        return params | {"baseline": state["baseline"]}, steady

    return Step(step, init=init, fit_transform=fit) if settings.scoring.follow_drift else None
