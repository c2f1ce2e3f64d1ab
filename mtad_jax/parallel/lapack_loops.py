"""Turns a traced program's batched LAPACK calls into loops.

This reaches into JAX's traced programs, which change between releases. So only `lapack.py` imports it, and only on the
past releases that deadlock.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun, primitives

_LAPACK = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "ormqr", "qr"),
    *("schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
}


def _as_loop(equation: JaxprEqn) -> JaxprEqn:
    operands: list[Any] = [variable.aval for variable in equation.invars]

    def looped(batch_axes: int, matrices: tuple) -> Any:
        if not batch_axes:
            return equation.primitive.bind(*matrices, **equation.params)
        return jax.lax.map(functools.partial(looped, batch_axes - 1), matrices)

    batch_axes = max(operand.ndim for operand in operands) - 2
    loop = jax.make_jaxpr(functools.partial(looped, batch_axes))(tuple(operands))
    return equation.replace(primitive=primitives.closed_call_p, params={"call_jaxpr": loop})


def _unbatched(part: Any) -> Any:
    """`part` is a jaxpr, an equation, or any of an equation's parameters. It comes back itself if unchanged."""
    if isinstance(part, JaxprEqn):
        if part.primitive.name in _LAPACK and any(one.aval.ndim > 2 for one in part.invars):  # type: ignore[attr-defined]
            return _as_loop(part)
        values = _unbatched(given := tuple(part.params.values()))
        return part if values is given else part.replace(params=dict(zip(part.params, values, strict=True)))
    if isinstance(part, ClosedJaxpr):
        inner = _unbatched(part.jaxpr)
        return part if inner is part.jaxpr else part.replace(jaxpr=inner)
    if isinstance(part, Jaxpr):
        equations = _unbatched(given := tuple(part.eqns))
        return part if equations is given else part.replace(eqns=list(equations))
    if isinstance(part, tuple):
        items = [_unbatched(item) for item in part]
        if any(new is not old for new, old in zip(items, part, strict=True)):
            return type(part)(*items) if hasattr(part, "_fields") else tuple(items)
    return part


def with_loops(function: Callable[..., Any]) -> Callable[..., Any]:
    def rewritten(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        outputs = jaxpr_as_fun(_unbatched(traced))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return rewritten
