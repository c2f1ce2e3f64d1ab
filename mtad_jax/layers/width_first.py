"""Layers for width-first arrays, such as (width, time, batch). That suits a CPU when the width is small."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mtad_jax.layers.dropout import Dropout
from mtad_jax.layers.kernels import with_own_gradient


class Overlapping(NamedTuple):
    """Every window of `rows`, plus an offset for each place in a window. A linear map needs each row only once."""

    rows: Float[Array, "width row"]
    offset: Float[Array, "width time"]


Tokens = Float[Array, "width _time batch"] | Overlapping


def as_array(x: Tokens) -> Float[Array, "width _time batch"]:
    if not isinstance(x, Overlapping):
        return x
    time = x.offset.shape[1]
    batch = x.rows.shape[1] - time + 1
    return jnp.stack([x.rows[:, start : start + batch] for start in range(time)], axis=1) + x.offset[:, :, None]


def _product_backward(saved: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    kernel, x = saved
    # XLA would fold the transpose into the product, which then misses the CPU's fast kernel.
    return cotangent @ x.T, jax.lax.optimization_barrier(kernel.T) @ cotangent


@with_own_gradient(lambda kernel, x: (kernel @ x, (kernel, x)), _product_backward)
def product(kernel: Array, x: Array) -> Array:
    return kernel @ x


def project(x: Float[Array, "inputs *rest"], kernel: Float[Array, "inputs outputs"]) -> Float[Array, "outputs *rest"]:
    """The product with a kernel that is kept as `Dense` keeps it."""
    flat = product(jax.lax.optimization_barrier(kernel.T), x.reshape(len(x), -1))
    return flat.reshape(len(flat), *x.shape[1:])


def _affine(kernel: Array, bias: Array, x: Array) -> Array:
    return kernel @ x + bias[:, None]


def _affine_backward(saved: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array, Array]:
    # As a product, since a sum would make XLA compute the cotangent a second time.
    to_kernel, to_x = _product_backward(saved, cotangent)
    return to_kernel, cotangent @ jnp.ones(cotangent.shape[1], cotangent.dtype), to_x


_projected = with_own_gradient(lambda kernel, bias, x: (_affine(kernel, bias, x), (kernel, x)), _affine_backward)(
    _affine
)


class Linear(nn.Module):
    features: int

    @nn.compact
    def __call__(self, x: Tokens) -> Float[Array, "features _time batch"]:
        width = len(x.rows if isinstance(x, Overlapping) else x)
        initial = nn.initializers.lecun_normal(in_axis=1, out_axis=0)
        kernel = self.param("kernel", initial, (self.features, width), jnp.float32)
        bias = self.param("bias", nn.initializers.zeros, (self.features,), jnp.float32)
        if isinstance(x, Overlapping):
            return as_array(Overlapping(kernel @ x.rows, kernel @ x.offset + bias[:, None]))
        return _projected(kernel, bias, x.reshape(width, -1)).reshape(-1, *x.shape[1:])


class FeedForward(nn.Module):
    hidden: int
    outputs: int
    dropout: float = 0.0

    @nn.compact
    def __call__(self, x: Float[Array, "width time batch"]) -> Float[Array, "outputs time batch"]:
        hidden = Dropout(self.dropout)(nn.relu(Linear(self.hidden, name="hidden")(x)))
        return Linear(self.outputs, name="output")(hidden)


class AddNorm(nn.Module):
    """`LayerNorm(x + dropout(update))`."""

    dropout: float = 0.0

    @nn.compact
    def __call__(self, x: Tokens, update: Float[Array, "width time batch"]) -> Float[Array, "width time batch"]:
        scale = self.param("scale", nn.initializers.ones, (len(update),), jnp.float32)
        bias = self.param("bias", nn.initializers.zeros, (len(update),), jnp.float32)
        total = as_array(x) + Dropout(self.dropout)(update)
        centred = total - total.mean(0)[None]
        return centred * jax.lax.rsqrt((centred**2).mean(0) + 1e-5)[None] * scale[:, None, None] + bias[:, None, None]
