"""`jax.jit`, with the time spent compiling kept apart from the time spent running."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax

from mtad_jax.support.timing import phase


class Compiled:
    """Compiles `function` once for each set of argument shapes. A `brief` one takes longer to compile than to run."""

    def __init__(self, function: Callable[..., Any], *, brief: bool = False, **jit_options: Any) -> None:
        self.jitted, self._brief = jax.jit(function, **jit_options), brief
        self._executables: dict[Any, Callable[..., Any]] = {}

    def _compile(self, lowered: Any) -> Callable[..., Any]:
        if self._brief and jax.default_backend() == "cpu":
            with contextlib.suppress(jax.errors.JaxRuntimeError):  # another version of XLA may lack the option
                return lowered.compile({"xla_cpu_use_fusion_emitters": False})
        return lowered.compile()

    def __call__(self, *arguments: Any) -> Any:
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(arguments))
        if shapes not in self._executables:
            with phase("compile"):
                self._executables[shapes] = self._compile(self.jitted.lower(*arguments))
        return self._executables[shapes](*arguments)
