"""Dense layers."""

from collections.abc import Callable

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from mtad_jax.layers.dropout import Dropout
from mtad_jax.layers.width_first import project


def affine(
    x: Float[Array, "*batch inputs"], kernel: Float[Array, "inputs outputs"], bias: Float[Array, " outputs"]
) -> Float[Array, "*batch outputs"]:
    # XLA's CPU backend is fastest when the product and both its gradients are plain two-dimensional ones.
    flat = x.reshape(-1, x.shape[-1]) @ kernel + bias[None]
    return flat.reshape(*x.shape[:-1], kernel.shape[1])


class Dense(nn.Module):
    """`x @ kernel + bias` on the last axis. With `last`, only that many trailing outputs are computed."""

    features: int
    kernel_init: Callable[..., Array] = nn.initializers.lecun_normal()

    @nn.compact
    def weights(self, inputs: int) -> tuple[Float[Array, "inputs outputs"], Float[Array, " outputs"]]:
        kernel = self.param("kernel", self.kernel_init, (inputs, self.features), jnp.float32)
        return kernel, self.param("bias", nn.initializers.zeros, (self.features,), jnp.float32)

    def __call__(self, x: Float[Array, "*batch inputs"], last: int | None = None) -> Float[Array, "*batch outputs"]:
        kernel, bias = self.weights(x.shape[-1])
        first = self.features - (last or self.features)
        return affine(x, kernel[:, first:], bias[first:])

    def width_first(self, x: Float[Array, "inputs batch time"]) -> Float[Array, "outputs batch time"]:
        kernel, bias = self.weights(len(x))
        return project(x, kernel) + bias[:, None, None]


class MLP(nn.Module):
    """Dense layers of the `hidden` widths, each with ReLU and dropout, then a linear one."""

    hidden: tuple[int, ...]
    outputs: int
    dropout: float = 0.0

    @nn.compact
    def __call__(self, x: Float[Array, "*batch inputs"]) -> Float[Array, "*batch outputs"]:
        for index, width in enumerate(self.hidden):
            x = Dropout(self.dropout)(nn.relu(Dense(width, name=f"hidden_{index}")(x)))
        return Dense(self.outputs, name="output")(x)
