"""Each target's reading, less what the other channels' readings in the same row say that it should be."""

import jax.numpy as jnp
from jaxtyping import Array

from mtad_jax.models.closed_form import leading_axes, moments, product
from mtad_jax.models.contract import View
from mtad_jax.models.views.interface import AutoConfig, ViewFunctions

_NOISE = 0.01  # of a channel's range: no relation is trusted more finely
_FACTORS = 32


def relation_view(config: AutoConfig) -> ViewFunctions | None:
    if not config.relations:
        return None
    is_wide = config.factors is not None and config.channels > 2 * config.factors
    count = min(_FACTORS, config.channels // 2)

    def zero() -> dict:
        shapes = {"axes": (config.channels, count)} if is_wide else {"kernel": (config.channels, config.outputs)}
        return {name: jnp.zeros(shape) for name, shape in (shapes | {"mean": (config.channels,)}).items()}

    def solve(series: Array, use: Array) -> dict:
        mean, scatter = moments(lambda windows: windows[:, 0], series, use, lags=0)
        if is_wide:
            return {"mean": mean, "axes": leading_axes(scatter, count)[1]}
        rows = jnp.maximum(use.sum(dtype=jnp.float32), 1)
        # Few rows for many channels would show relations that are chance.
        loading = rows * _NOISE**2 + jnp.diag(scatter) * jnp.minimum(config.channels / rows, 1)
        precision = jnp.linalg.inv(scatter + jnp.diag(loading))
        return {"mean": mean, "kernel": config.select(precision / jnp.diag(precision)[None])}

    def residual(params: dict, rows: Array) -> Array:
        centred = rows[config.window :] - params["mean"][None]
        if is_wide:
            return config.select(centred - product(product(centred, params["axes"]), params["axes"].T))
        return product(centred, params["kernel"])

    return ViewFunctions(View("relations", weight=1.25, onset=0.6, floor=0.02), zero, solve, residual)
