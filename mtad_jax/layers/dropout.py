"""Dropout whose mask costs a few integer operations an element."""

import math

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, UInt32


def hash_counters(counters: UInt32[Array, "*shape"], seed: UInt32[Array, " 2"]) -> UInt32[Array, "*shape"]:
    """Uniform 32-bit words, by MurmurHash3's finaliser. XLA fuses this into its consumer, unlike threefry."""
    word = (counters + seed[0]) * jnp.uint32(0x9E3779B1) ^ seed[1]
    word = (word ^ (word >> 16)) * jnp.uint32(0x85EBCA6B)
    return (word ^ (word >> 13)) * jnp.uint32(0xC2B2AE35)


def keep_mask(seed: UInt32[Array, " 2"], shape: tuple[int, ...], rate: float, offset: int = 0) -> Bool[Array, "..."]:
    """True with probability 1 - rate. Masks whose `offset` differs by their size or more are independent."""
    counters = jax.lax.iota(jnp.uint32, math.prod(shape)).reshape(shape) + jnp.uint32(offset % 2**32)
    return hash_counters(counters, seed) >= jnp.uint32(int(rate * 2**32))


def dropout_seed(module: nn.Module, rate: float) -> UInt32[Array, " 2"] | None:
    """A fresh seed, or None when dropout is off: at rate 0, or when `apply` got no "dropout" key."""
    if rate == 0 or not module.has_rng("dropout"):
        return None
    return jax.random.key_data(module.make_rng("dropout"))[:2]


class Dropout(nn.Module):
    """Inverted dropout. `spatial` drops a channel for a whole window at once."""

    rate: float
    spatial: bool = False

    def seed(self) -> UInt32[Array, " 2"] | None:
        """For a kernel that applies the mask itself."""
        return dropout_seed(self, self.rate)

    def __call__(self, x: Array) -> Array:
        seed = self.seed()
        if seed is None:
            return x
        shape = (x.shape[0], 1, x.shape[2]) if self.spatial else x.shape
        return x * jnp.where(keep_mask(seed, shape, self.rate), 1 / (1 - self.rate), 0).astype(x.dtype)
