"""Takes slow drift out of residuals, and leaves abrupt changes in.

A *follower* tracks each residual's recent mean. While the two stay close, the *baseline* that is subtracted moves
with it. When the mean jumps away, the follower snaps to it and the baseline stays: the gap between them is a fault,
however long it lasts and whatever drifts beneath it. The gap closes when a second jump undoes most of it, or
after `_NEW_NORMAL` rows.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from mtad_jax.parallel.devices import on_cpu
from mtad_jax.scoring.filters import Position, blocks, ewma, where_ended
from mtad_jax.scoring.stages.interface import Signal, Stage
from mtad_jax.settings import ScoringConfig
from mtad_jax.support.trees import Arrays

_Axes = int | tuple[int, ...] | None

_BLOCK = 10  # rows between updates
_MEAN_SPAN, _FOLLOWER_SPAN = 20, 60
_JUMP = 4.5  # robust standard deviations of the mean about its follower
_SETTLING_BLOCKS = 4
_UNDONE, _ALL_UNDONE = 0.4, 0.6  # what may be left of one gap, or of all together, for it to close
_SMALL = 0.8  # of a jump; a gap below this fades
_NEW_NORMAL = 5000
_WORTH_COMPILING, _BLOCKS_AT_ONCE = 2**15, 512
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


def _baselines(state: Arrays, means: np.ndarray, jump_size: np.ndarray, axis: _Axes) -> np.ndarray:
    """Before the first of the blocks that end in `means`, and after each."""
    found = [state["baseline"][None]]
    if means.size < _WORTH_COMPILING or axis != -1 or not on_cpu():
        for mean in means:
            _update(state, mean, jump_size, axis)
            found.append(state["baseline"][None])
        return np.concatenate(found)
    with jax.enable_x64(True):  # thousands of small NumPy calls would hold every other thread up
        for start in range(0, len(means), _BLOCKS_AT_ONCE):
            count = min(len(means) - start, _BLOCKS_AT_ONCE)
            own = means.take(range(start, start + _BLOCKS_AT_ONCE), 0, mode="clip")
            floats = {name: np.asarray(part, float) for name, part in state.items()}
            after, baselines = jax.device_get(_compiled_updates(floats, own, count, jump_size, axis))
            state |= after
            found.append(baselines[:count])
    return np.concatenate(found)


def remove_drift(
    centred: np.ndarray, jump_size: np.ndarray, state: Arrays, position: Position, axis: _Axes = None
) -> np.ndarray:
    """`centred` less its baseline. Updates `state`. Jumps are judged together along `axis`, or everywhere."""
    means = ewma(centred, _MEAN_SPAN, state["mean"])
    state["mean"] = means[-1].copy()
    if isinstance(position, np.ndarray):
        before, ((_, ended),) = dict(state), blocks(position, 1, _BLOCK)
        if ended is not False:
            _update(state, means[0], jump_size, axis)
            state |= {name: where_ended(ended, state[name], old) for name, old in before.items()}
        return centred - before["baseline"]
    into_block = position % _BLOCK
    baselines = _baselines(state, means[_BLOCK - 1 - into_block :: _BLOCK], jump_size, axis)
    steady = baselines.take((into_block + np.arange(len(centred))) // _BLOCK, 0)
    return np.subtract(centred, steady, out=steady).astype(centred.dtype, copy=False)


@dataclass
class DriftFollower(Stage):
    takes_ticks = True
    jump_size: np.ndarray
    baseline: np.ndarray  # at the end of training

    @staticmethod
    def is_wanted(config: ScoringConfig) -> bool:
        return config.follow_drift

    @classmethod
    def fit(cls, config: ScoringConfig, signal: Signal) -> tuple[Self, Signal]:
        in_training = cls(config, fit_jump_size(signal.residual), np.zeros(signal.residual.shape[1:]))
        steady = in_training.step(signal)
        return cls(config, in_training.jump_size, in_training.state["baseline"]), steady

    def first_state(self) -> Arrays:
        return initial_state(self.baseline) | {"total_before": np.zeros((len(self.baseline), 1))}

    def resume(self, saved: Arrays) -> None:
        super().resume(saved | {"total_before": saved["total_before"] + np.zeros((len(self.baseline), 1))})

    def step(self, signal: Signal) -> Signal:
        axis = (-2, -1) if self.config.stages == "forecasts" else -1
        return signal.where_signed(remove_drift(signal.residual, self.jump_size, self.state, signal.position, axis))
