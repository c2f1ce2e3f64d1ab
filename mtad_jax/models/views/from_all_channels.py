"""A ridge forecast of each target from the last rows of all channels."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mtad_jax.models.contract import View, sliding_windows
from mtad_jax.models.cross_forecast import cross_forecast
from mtad_jax.models.views.interface import AutoConfig, ViewFunctions


def cross_view(config: AutoConfig) -> ViewFunctions | None:
    if not config.cross:
        return None
    lags = min(config.cross_lags, config.window)
    cross = cross_forecast(config, lags, config.penalty, config.factors)

    def solve(series: Array, use: Array) -> dict:
        if not config.wary:
            return cross.solve(series, use)
        rows = jnp.maximum(use.sum(dtype=jnp.float32), 1)
        variance = series.var(0, where=use[:, None]).mean()
        weights = len(jax.eval_shape(cross.zero)["kernel"])
        penalty = config.penalty + variance * weights**2 / rows
        return cross_forecast(config, lags, penalty, config.factors).solve(series, use)

    def residual(params: dict, rows: Array) -> Array:
        before = sliding_windows(rows[config.window - lags : -1], lags)
        return config.select(rows[config.window :]) - cross.apply(params, before)

    return ViewFunctions(View("cross forecast"), cross.zero, solve, residual, {"cross_forecast": cross.apply})
