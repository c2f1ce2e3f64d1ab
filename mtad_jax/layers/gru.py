"""The gated recurrent unit (Cho et al., 2014), with the reset gate after the product, as in cuDNN.

Inside the scan, arrays are (width, batch). Each gate is then one contiguous block, which XLA vectorises, and a
product repacks only the small state. The whole step stays in a CPU's cache.
"""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mtad_jax.layers.dense import Dense
from mtad_jax.layers.dropout import Dropout
from mtad_jax.layers.kernels import with_own_gradient


class GRUWeights(NamedTuple):
    """Gates lie in the order r, z, n."""

    input_kernel: Float[Array, "inputs gates"]
    input_bias: Float[Array, " gates"]
    kernel: Float[Array, "hidden gates"]
    bias: Float[Array, " gates"]


def _forward(x: Array, weights: GRUWeights, steps: int, last_only: bool) -> tuple:
    from_input, from_state = weights.input_kernel.T, weights.kernel.T
    constant = from_input @ x[0].T

    def step(state: Array, row: Array | None) -> tuple[Array, tuple]:
        driven = jnp.split((constant if row is None else from_input @ row.T) + weights.input_bias[:, None], 3)
        recurrent = jnp.split(from_state @ state + weights.bias[:, None], 3)
        reset, update = (nn.sigmoid(driven[gate] + recurrent[gate]) for gate in range(2))
        candidate = jnp.tanh(driven[2] + reset * recurrent[2])
        new = candidate + update * (state - candidate)
        return new, (new, (state, reset, update, candidate, recurrent[2]))

    start = jnp.zeros((len(weights.kernel), x.shape[1]), x.dtype)
    last, (states, trace) = jax.lax.scan(step, start, x if len(x) == steps else None, length=steps)
    return (last[None] if last_only else states).swapaxes(1, 2), (x, weights, trace)


def _backward(steps: int, last_only: bool, saved: tuple, cotangent: Array) -> tuple[Array, GRUWeights]:
    x, weights, trace = saved
    cotangent, repeated = cotangent.swapaxes(1, 2), len(x) != steps

    def step(carry: tuple, row: tuple) -> tuple[tuple, Any]:
        (total, sums), (inputs, outside, (state, reset, update, candidate, recurrent)) = carry, row
        total = total if last_only else total + outside
        to_candidate = total * (1 - update) * (1 - candidate**2)
        to_gates = [to_candidate * recurrent * reset * (1 - reset), total * (state - candidate) * update * (1 - update)]
        to_driven, to_recurrent = (jnp.concatenate([*to_gates, last]) for last in (to_candidate, to_candidate * reset))
        # The biases' gradients are summed over the batch once, after the scan.
        terms = (None if repeated else to_driven @ inputs, to_driven, to_recurrent @ state.T, to_candidate * reset)
        carry = total * update + weights.kernel @ to_recurrent, jax.tree.map(jnp.add, sums, terms)
        return carry, None if repeated else weights.input_kernel @ to_driven

    (hidden, gates), batch = weights.kernel.shape, x.shape[1]
    shapes = (None if repeated else (gates, x.shape[2]), (gates, batch), (gates, hidden), (hidden, batch))
    sums = tuple(shape and jnp.zeros(shape, jnp.float32) for shape in shapes)
    start = cotangent[0] if last_only else jnp.zeros_like(cotangent[0])
    rows = (None if repeated else x, None if last_only else cotangent, trace)
    (_, sums), to_x = jax.lax.scan(step, (start, sums), rows, reverse=True)
    to_input_kernel, to_driven, to_kernel, to_candidate = jax.tree.map(lambda part: part.astype(x.dtype), sums)
    if repeated:
        to_input_kernel, to_x = to_driven @ x[0], (weights.input_kernel @ to_driven)[None]
    to_bias = jnp.concatenate([to_driven[:-hidden], to_candidate]).sum(1)
    return to_x.swapaxes(1, 2), GRUWeights(to_input_kernel.T, to_driven.sum(1), to_kernel.T, to_bias)


@with_own_gradient(_forward, _backward, static=(2, 3))
def recur(
    x: Float[Array, "_time batch inputs"], weights: GRUWeights, steps: int, last_only: bool
) -> Float[Array, "_kept batch hidden"]:
    """The states, from a zero start. A single row of `x` serves every step."""
    return _forward(x, weights, steps, last_only)[0]


class GRU(nn.Module):
    """`h' = (1 - z) n + z h`, from a zero state. Takes and returns (time, batch, width), in the input's precision.

    The gates are `r, z = sigmoid(x W + h U + b)`, and `n = tanh(x W_n + b_n + r (h U_n + c))`. With `steps`, one input
    row is repeated that many times.

    >>> states, _ = GRU(hidden=5).init_with_output(jax.random.key(0), jnp.ones((4, 2, 3), jnp.bfloat16))
    >>> states.shape, states.dtype.name
    ((4, 2, 5), 'bfloat16')
    """

    hidden: int

    @nn.compact
    def __call__(
        self, x: Float[Array, "time batch inputs"], steps: int | None = None, last_only: bool = False
    ) -> Float[Array, "kept batch hidden"]:
        gates, weights = 3 * self.hidden, []
        for prefix, rows in (("input_", x.shape[-1]), ("", self.hidden)):
            weights.append(self.param(f"{prefix}kernel", nn.initializers.lecun_normal(), (rows, gates), jnp.float32))
            weights.append(self.param(f"{prefix}bias", nn.initializers.zeros, (gates,), jnp.float32))
        # The scan carries a state of the input's type.
        return recur(x, GRUWeights(*(one.astype(x.dtype) for one in weights)), steps or len(x), last_only)


class GRUEncoder(nn.Module):
    """The last state of a GRU over the joined streams."""

    hidden: int

    @nn.compact
    def __call__(self, streams: list[Array]) -> Float[Array, "batch hidden"]:
        joined = jnp.concatenate([stream.swapaxes(0, 1) for stream in streams], axis=-1)
        return GRU(self.hidden, name="gru")(joined, last_only=True)[0]


class GRUDecoder(nn.Module):
    """Rebuilds a window from one vector, which a GRU reads at every step."""

    hidden: int
    outputs: int
    dropout: float = 0.0

    @nn.compact
    def __call__(
        self, code: Float[Array, "batch code"], steps: int, last_only: bool = False
    ) -> Float[Array, "batch rows outputs"]:
        states = GRU(self.hidden, name="gru")(code[None], steps, last_only)
        return Dense(self.outputs, name="output")(Dropout(self.dropout)(states)).swapaxes(0, 1)
