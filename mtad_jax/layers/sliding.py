"""Cutting a series into windows. It needs no Flax, so the closed-form models use it too."""

import jax.numpy as jnp
from jaxtyping import Array, Shaped


def sliding_windows(rows: Shaped[Array, "time channel"], window: int) -> Shaped[Array, "batch window channel"]:
    return rows[jnp.arange(len(rows) - window + 1)[:, None] + jnp.arange(window)[None]]
