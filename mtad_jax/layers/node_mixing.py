"""GAT's weighted mean of the nodes, with few passes over the pairs."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mtad_jax.layers.dropout import keep_mask
from mtad_jax.layers.kernels import with_own_gradient

SLOPE = 0.2  # of the LeakyReLU, as in Velickovic et al. (2018)

Logits = Float[Array, "batch node"]


def pair_weights(own: Logits, other: Logits) -> Float[Array, "batch node node"]:
    """`exp(LeakyReLU(own_i + other_j))`, over its row's largest.

    That is the larger of two products of per-node factors, each at most 1, so no pair needs an exponential.
    """
    top = jax.lax.stop_gradient(other.max(-1, keepdims=True))
    row_top = jax.lax.stop_gradient(jax.nn.leaky_relu(own + top, SLOPE))
    steep, shallow = (
        jnp.exp(slope * (own + top) - row_top)[:, :, None] * jnp.exp(slope * (other - top))[:, None, :]
        for slope in (1.0, SLOPE)
    )
    return jnp.where(steep > shallow, steep, shallow)


def _forward(own: Array, other: Array, nodes: Array, seed: Array | None, rate: float) -> tuple:
    weights = pair_weights(own, other)
    kept = weights if seed is None else jnp.where(keep_mask(seed, weights.shape, rate), weights, 0)
    scale = 1 / ((1 if seed is None else 1 - rate) * weights.sum(-1, keepdims=True))
    mean = kept @ nodes * scale
    return mean, (own, other, nodes, weights, kept, scale, mean, seed)


def _backward(rate: float, saved: tuple, cotangent: Array) -> tuple:
    own, other, nodes, weights, kept, scale, mean, seed = saved
    scaled = cotangent * scale
    expected = (scaled * mean).sum(-1, keepdims=True) * (1 if seed is None else 1 - rate)
    to_logits = kept * (scaled @ nodes.mT) - weights * expected
    to_logits = jnp.where(own[:, :, None] > -other[:, None], to_logits, SLOPE * to_logits)
    return to_logits.sum(2), to_logits.sum(1), kept.mT @ scaled, None


@with_own_gradient(_forward, _backward, static=(4,))
def attended_mean(
    own: Logits, other: Logits, nodes: Float[Array, "batch node feature"], seed: Array | None, rate: float
) -> Float[Array, "batch node feature"]:
    """`softmax_j LeakyReLU(own_i + other_j) @ nodes`, with dropout on the weights if there is a `seed`."""
    return _forward(own, other, nodes, seed, rate)[0]
