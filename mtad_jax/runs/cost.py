"""A model's size, and its work in matrix products, read off its traced computation."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from mtad_jax.models.contract import Model, parameter_shapes

_WINDOWS = 64


class Cost(NamedTuple):
    """Floating-point operations are per window, and count a multiplication and an addition as two."""

    parameters: int
    train_flops: float
    score_flops: float


def _inner_programs(equation: Any) -> list[Any]:
    """The jaxprs among its parameters: the body of a call or a loop, or the branches of a condition."""
    values = (value if isinstance(value, tuple) else (value,) for value in equation.params.values())
    return [item for items in values for item in items if hasattr(item, "eqns")]


def _flops(jaxpr: Any) -> int:
    total = 0
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general":
            (contracted, _), _ = equation.params["dimension_numbers"]
            left, output = (one.aval.shape for one in (equation.invars[0], equation.outvars[0]))
            total += 2 * math.prod(output) * math.prod(left[axis] for axis in contracted)
        inner = [_flops(program) for program in _inner_programs(equation)]
        if equation.primitive.name == "cond":
            inner = inner[:1]  # the branches are one computation, for different platforms
        total += sum(inner) * (equation.params["length"] if equation.primitive.name == "scan" else 1)
    return total


def matmul_flops(function: Callable[..., Any], *arguments: Any) -> int:
    """
    >>> matmul_flops(jax.numpy.matmul, np.ones((2, 3)), np.ones((3, 5)))
    60
    """
    return _flops(jax.make_jaxpr(function)(*arguments))


def cost(model: Model) -> Cost:
    window, channels = model.config.window, model.config.channels
    params = parameter_shapes(model)
    batch = jax.ShapeDtypeStruct((_WINDOWS, window + 1, channels), np.float32)
    rows = jax.ShapeDtypeStruct((window + _WINDOWS, channels), np.float32)
    return Cost(
        sum(leaf.size for leaf in jax.tree.leaves(params)),
        matmul_flops(jax.grad(model.loss, has_aux=True), params, batch) / _WINDOWS,
        matmul_flops(model.score, params, rows) / _WINDOWS,
    )
