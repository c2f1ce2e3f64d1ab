"""Long short-term memory (Hochreiter and Schmidhuber, 1997), with a forget gate."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mtad_jax.layers.dense import Dense


class LSTM(nn.Module):
    """`c' = f c + i g` and `h' = o tanh(c')`, from a zero state. Takes and returns (time, batch, width).

    `i, f, g, o` are the four parts of `x W + h U + b`, through a sigmoid, or tanh for `g`. The forget gate starts open,
    by a bias of 1. The inputs' products are taken before the scan.

    >>> LSTM(hidden=5).init_with_output(jax.random.key(0), jnp.ones((4, 2, 3)))[0].shape
    (4, 2, 5)
    """

    hidden: int

    @nn.compact
    def __call__(self, x: Float[Array, "time batch inputs"]) -> Float[Array, "time batch hidden"]:
        driven = Dense(4 * self.hidden, name="input")(x)
        kernel = self.param("kernel", nn.initializers.lecun_normal(), (self.hidden, 4 * self.hidden), jnp.float32)

        # Inside the scan, arrays are (width, batch), so that each gate is one contiguous block.
        def step(carry: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Array]:
            cell, state = carry
            write, forget, content, read = jnp.split(row + kernel.T @ state, 4)
            cell = nn.sigmoid(forget + 1) * cell + nn.sigmoid(write) * jnp.tanh(content)
            state = nn.sigmoid(read) * jnp.tanh(cell)
            return (cell, state), state

        start = jnp.zeros((self.hidden, x.shape[1]), driven.dtype)
        return jax.lax.scan(step, (start, start), driven.swapaxes(1, 2))[1].swapaxes(1, 2)
