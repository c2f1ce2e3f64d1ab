"""A ridge forecast of each target from the last rows of all channels."""

from jaxtyping import Array

from mtad_jax.models.contract import View, sliding_windows
from mtad_jax.models.cross_forecast import cross_forecast
from mtad_jax.models.views.interface import AutoConfig, ViewFunctions


def cross_view(config: AutoConfig) -> ViewFunctions | None:
    if not config.cross:
        return None
    lags = min(config.cross_lags, config.window)
    cross = cross_forecast(config, lags, config.penalty, config.factors)

    def residual(params: dict, rows: Array) -> Array:
        before = sliding_windows(rows[config.window - lags : -1], lags)
        return config.select(rows[config.window :]) - cross.apply(params, before)

    return ViewFunctions(View("cross forecast"), cross.zero, cross.solve, residual, {"cross_forecast": cross.apply})
