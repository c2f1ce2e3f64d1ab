"""`jax.jit`, with the time spent compiling kept apart from the time spent running."""

from collections.abc import Callable
from typing import Any

import jax

from mtad_jax.support.timing import phase


class Compiled:
    """Compiles `function` once for each set of argument shapes."""

    def __init__(self, function: Callable[..., Any], **jit_options: Any) -> None:
        self.jitted = jax.jit(function, **jit_options)
        self._executables: dict[Any, Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(arguments))
        if shapes not in self._executables:
            with phase("compile"):
                self._executables[shapes] = self.jitted.lower(*arguments).compile()
        return self._executables[shapes](*arguments)
