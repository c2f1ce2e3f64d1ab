"""Keeps batched linear algebra from deadlocking XLA's CPU threads, before jaxlib 0.11.1.

Given a batch of matrices, those releases' LAPACK kernels hand pieces to the thread pool that they run on, and wait.
When every thread of the pool is waiting so, nothing runs again. A single matrix is handled in place, so the built-in
models solve one at a time. This module is for a user's own code.
"""

import functools
import importlib.metadata
import re
from collections.abc import Callable
from typing import Any

import jax

_FIRST_SAFE_JAXLIB = (0, 11, 1)
_BATCHED_CALL = re.compile(r'@lapack_(?!.*num_batch_dims = "0")')


@functools.cache
def can_deadlock() -> bool:
    """Whether a batched decomposition or solve can hang, on this backend and release."""
    release = tuple(map(int, re.findall(r"\d+", importlib.metadata.version("jaxlib"))[:3]))
    return release < _FIRST_SAFE_JAXLIB and jax.default_backend() == "cpu"


def has_batched_call(lowered: jax.stages.Lowered) -> bool:
    return _BATCHED_CALL.search(lowered.as_text()) is not None


def one_matrix_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function's batched `jnp.linalg` calls safe from the deadlock of older JAX releases on a CPU.

    Args:
        function: A function that JAX can trace, whose positional arguments are arrays or trees of them.

    Returns:
        A function with the same results, in which each batched decomposition or solve is a loop over its matrices.
        On an accelerator, and from jaxlib 0.11.1, nothing can deadlock, and this is `function` itself.

    >>> import jax.numpy as jnp
    >>> invert_all = jax.jit(one_matrix_at_a_time(jax.vmap(jnp.linalg.inv)))
    >>> invert_all(jnp.array([[[2.0]], [[4.0]]])).ravel().tolist()
    [0.5, 0.25]
    """
    if not can_deadlock():
        return function
    from mtad_jax.parallel.lapack_loops import with_loops

    return with_loops(function)
