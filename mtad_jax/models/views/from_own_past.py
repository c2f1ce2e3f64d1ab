"""A ridge forecast of each target from its own last rows."""

import jax.numpy as jnp
from jaxtyping import Array

from mtad_jax.layers.kernels import for_each
from mtad_jax.models.closed_form import own_lag_moments, ridge
from mtad_jax.models.contract import View, sliding_windows
from mtad_jax.models.views.interface import AutoConfig, ViewFunctions


def own_view(config: AutoConfig) -> ViewFunctions:
    lags = min(config.own_lags, config.window)

    def zero() -> dict:
        return {"kernel": jnp.zeros((config.outputs, lags, 1)), "bias": jnp.zeros((config.outputs, 1))}

    def solve(series: Array, use: Array) -> dict:
        per_target = own_lag_moments(config.select(series), use, lags)
        return for_each(lambda mean, scatter: ridge(mean, scatter, lags, config.penalty), *per_target)

    def forecast(params: dict, windows: Array) -> Array:
        return (config.select(windows[:, -lags:]) * params["kernel"].T).sum(1) + params["bias"].T

    def residual(params: dict, rows: Array) -> Array:
        before = sliding_windows(rows[config.window - lags : -1], lags)
        return config.select(rows[config.window :]) - forecast(params, before)

    return ViewFunctions(View("own forecast"), zero, solve, residual, {"forecast": forecast})
