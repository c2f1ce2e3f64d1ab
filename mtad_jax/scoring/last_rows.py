"""Runs each of many entities' models on its latest window, in a few calls."""

import functools
import threading
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mtad_jax.models.contract import Errors, Model, Params
from mtad_jax.parallel import devices
from mtad_jax.parallel.compiled import Compiled
from mtad_jax.parallel.threads import on_every_core, thread_count
from mtad_jax.scoring.windows import POSITIONS, first_errors

_MOST_AT_ONCE, _VALUES_AT_ONCE = 1024, {"map": 2**19, "vmap": 2**22}
_WORTH_A_THREAD = 16  # entities
_SIZES_ALIKE = 8  # fleets within so many entities of each other share a compiled program
_ALIGNMENT = 64
# Every core runs the program at once, so handing one of its small steps to another thread only costs.
_CPU_OPTIONS = {
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_prefer_vector_width": 512,
}


@functools.lru_cache(maxsize=16)
def last_row_scorer(model: Model, parallel: str) -> Compiled:
    """From stacked parameters, and the first `count` of `members`, their `windows` and their `positions`."""

    def score(params: Params, members: Array, windows: Array, positions: Array, count: Array) -> Errors:
        def of_entity(at: Array) -> Errors:
            own = jax.tree.map(lambda stacked: stacked[members[at]], params)
            return jax.tree.map(lambda part: part[0], model.score(own, windows[at], positions[at]))

        if parallel == "vmap":
            return jax.vmap(of_entity)(jnp.arange(len(members)))
        return first_errors(of_entity, count, len(members))

    return Compiled(score, brief=model.solve is not None, cpu_options=_CPU_OPTIONS)


def _aligned_zeros(count: int, like: np.ndarray) -> np.ndarray:
    """XLA reads such an array where it lies, and copies any other."""
    raw = np.zeros(count * like[:1].nbytes + _ALIGNMENT, np.uint8)
    return (
        raw[-raw.ctypes.data % _ALIGNMENT :][: len(raw) - _ALIGNMENT].view(like.dtype).reshape(count, *like.shape[1:])
    )


class LastRowScorer:
    def __init__(self, model: Model, params: Sequence[Params]) -> None:
        parallel, values = devices.resolve_parallel("auto"), model.config.window * model.config.channels
        self._score = last_row_scorer(model, parallel)
        padding = [params[0]] * (-len(params) % _SIZES_ALIKE if len(params) > 1 else 0)
        self._params = jax.tree.map(lambda *leaves: jax.device_put(np.stack(leaves)), *params, *padding)
        self._most = min(max(_VALUES_AT_ONCE[parallel] // values, 1), _MOST_AT_ONCE)
        self._of_thread = threading.local()

    def errors(self, members: np.ndarray, windows: np.ndarray, positions: np.ndarray) -> Errors:
        """Of the last row of each of (entity, window + 1, channel), with the parameters that `members` number."""
        given = (members.astype(np.int32), windows, (positions % POSITIONS).astype(np.int32))

        def of_piece(piece: np.ndarray) -> list[np.ndarray]:
            padded = getattr(self._of_thread, "inputs", None) or [_aligned_zeros(self._most, part) for part in given]
            self._of_thread.inputs = padded
            for whole, part in zip(padded, given, strict=True):
                whole[: len(piece)] = part[piece[0] : piece[-1] + 1]
            return [np.asarray(part)[: len(piece)] for part in self._score(self._params, *padded, np.int32(len(piece)))]

        threads = min(thread_count(), -(-len(members) // _WORTH_A_THREAD)) if devices.on_cpu() else 1
        count = min(threads * -(-len(members) // (threads * self._most)), len(members))
        pieces = on_every_core(of_piece, np.array_split(np.arange(len(members)), count))
        return Errors._make(map(np.concatenate, zip(*pieces, strict=True)))
