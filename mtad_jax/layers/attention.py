"""Multi-head attention and positional encoding (Vaswani et al., 2017)."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mtad_jax.layers.dense import Dense


def positional_encoding(like: Float[Array, "batch time width"]) -> Float[Array, "1 time width"]:
    """Sines in the even features and cosines in the odd ones, of `t / 10000 ** (2 i / width)`.

    >>> positional_encoding(jnp.zeros((1, 3, 4)))[0, 0].tolist()
    [0.0, 1.0, 0.0, 1.0]
    """
    _, time, width = like.shape
    feature = np.arange(width)
    angle = np.arange(time)[:, None] / 10000 ** (feature // 2 * 2 / width)
    return jnp.asarray(np.where(feature % 2, np.cos(angle), np.sin(angle))[None], like.dtype)


class SelfAttention(nn.Module):
    """`softmax(Q K^T / sqrt(head_width)) V` over time, in each head, joined and projected to the input's width.

    Returns the output and the attention, averaged over heads.

    >>> import jax
    >>> (output, attention), _ = SelfAttention(2, 4).init_with_output(jax.random.key(0), jnp.ones((1, 6, 3)))
    >>> output.shape, attention.shape
    ((1, 6, 3), (1, 6, 6))
    """

    heads: int
    head_width: int

    @nn.compact
    def __call__(
        self, x: Float[Array, "batch time width"]
    ) -> tuple[Float[Array, "batch time width"], Float[Array, "batch time time"]]:
        batch, time, width = x.shape
        query, key, value = (
            Dense(self.heads * self.head_width, name=name)(x).reshape(batch, time, self.heads, -1).swapaxes(1, 2)
            for name in ("query", "key", "value")
        )
        attention = nn.softmax((query * self.head_width**-0.5) @ key.swapaxes(-1, -2))
        mixed = (attention @ value).swapaxes(1, 2).reshape(batch, time, -1)
        return Dense(width, name="output")(mixed), attention.mean(1)
