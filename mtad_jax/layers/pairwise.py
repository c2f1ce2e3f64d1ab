"""GATv2's costly sum, without ever holding a batch of node x node x width tensors on a CPU."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mtad_jax.layers.kernels import for_each, with_own_gradient

Side = Float[Array, "batch node width"]


def _maxima(left: Array, right: Array, weight: Array) -> Array:
    # Rematerialised, so that JAX's own gradient doesn't keep every window's pairs either.
    of_window = jax.checkpoint(lambda rows, columns: jnp.maximum(rows[:, None], columns[None]) @ weight)
    return for_each(of_window, left, right)


def _forward(left: Array, right: Array, weight: Array) -> tuple[Array, tuple[Array, Array, Array]]:
    return _maxima(left, right, weight), (left, right, weight)


def _backward(saved: tuple[Array, Array, Array], cotangent: Array) -> tuple[Array, Array, Array]:
    left, right, weight = saved

    def route(rows: Array, columns: Array, pairs: Array) -> tuple[Array, Array]:
        to_rows = jnp.where(rows[:, None] > columns[None], pairs[:, :, None], 0)
        return to_rows.sum(1), pairs.sum(0)[:, None] - to_rows.sum(0)

    to_left, to_right = for_each(route, left, right, cotangent)
    # A maximum equals the side that won, so the weight's gradient needs no second pass over the pairs.
    to_weight = (to_left * left + to_right * right).sum((0, 1))
    return to_left * weight[None, None], to_right * weight[None, None], to_weight


@with_own_gradient(_forward, _backward)
def weighted_pair_maxima(left: Side, right: Side, weight: Float[Array, " width"]) -> Float[Array, "batch node node"]:
    """`out[b, i, j] = sum_f weight[f] * max(left[b, i, f], right[b, j, f])`."""
    return _maxima(left, right, weight)
