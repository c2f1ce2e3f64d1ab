"""The temporal convolutional network of Bai, Kolter and Koltun (2018)."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from mtad_jax.layers.conv import CausalConv
from mtad_jax.layers.dense import Dense
from mtad_jax.layers.dropout import Dropout


def _pass_through(key: Array, shape: tuple[int, int], dtype: object) -> Array:
    return jnp.eye(*shape, dtype=jnp.float32) + 0.1 * nn.initializers.lecun_normal()(key, shape, jnp.float32)


class TCN(nn.Module):
    """Residual blocks of two causal convolutions, each with ReLU and spatial dropout, beside a 1x1 convolution.

    A block is `x' = ReLU(x W + ReLU(conv(ReLU(conv(x)))))`, where `conv(x)[t] = b + sum_j x[t - j dilation] @ K[j]`.

    >>> import jax
    >>> tcn = TCN(features=5, dilations=(1,))
    >>> tcn.init_with_output(jax.random.key(0), jnp.ones((2, 12, 3)))[0].shape, tcn.reach
    ((2, 12, 5), 4)
    """

    features: int
    size: int = 3
    dilations: tuple[int, ...] = (1, 2, 4)
    dropout: float = 0.0

    @property
    def reach(self) -> int:
        """How many earlier rows an output depends on."""
        return 2 * (self.size - 1) * sum(self.dilations)

    @nn.compact
    def __call__(
        self, x: Float[Array, "batch time inputs"], last: int | None = None
    ) -> Float[Array, "batch kept features"]:
        """With `last`, compute only that many trailing outputs and the rows that they depend on."""
        time = x.shape[1]
        needed = (last or time) + self.reach
        for block, dilation in enumerate(self.dilations):
            hidden = x
            for layer in range(2):
                needed -= (self.size - 1) * dilation
                conv = CausalConv(self.features, self.size, dilation, name=f"conv_{block}_{layer}")
                hidden = Dropout(self.dropout, spatial=True)(nn.relu(conv(hidden, min(needed, time))))
            skip = Dense(self.features, _pass_through, name=f"skip_{block}")(x[:, -hidden.shape[1] :])
            x = nn.relu(hidden + skip)
        return x
