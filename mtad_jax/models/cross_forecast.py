"""A ridge forecast of the targets from the last rows of all channels, at any width.

In full, it costs the cube of lags x channels, and has more weights than a wide table has rows. So a wide table's
targets are each regressed on their own lags and on the lags of a few principal components, as in Stock and Watson's
factor-augmented regression (JBES, 2002).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mtad_jax.models import closed_form
from mtad_jax.models.closed_form import lagged, leading_axes, loaded, moments, product, sum_over_windows
from mtad_jax.models.contract import Config

_einsum = functools.partial(jnp.einsum, precision="highest")


class CrossForecast(NamedTuple):
    zero: Callable[[], dict]
    apply: Callable[[dict, Array], Array]  # from (batch, time, channel) windows to (batch, target)
    solve: Callable[[Array, Array], dict]  # from a series, and the rows to use


def _factored(config: Config, lags: int, penalty: float | Array, factors: int) -> CrossForecast:
    def zero() -> dict:
        shapes = {"axes": (config.channels, factors), "kernel": (lags * factors, config.outputs)}
        shapes |= {"own": (lags, config.outputs)}
        return {"bias": jnp.zeros(config.outputs)} | {name: jnp.zeros(shape) for name, shape in shapes.items()}

    def apply(params: dict, windows: Array) -> Array:
        recent = windows[:, -lags:]
        own = (config.select(recent) * params["own"][None]).sum(1)
        return own + closed_form.forecast(params, product(recent, params["axes"]), lags)

    def solve(series: Array, use: Array) -> dict:
        axes = leading_axes(moments(lambda windows: windows[:, 0], series, use, lags=0)[1], factors)[1]
        joined = jnp.concatenate([product(series, axes), config.select(series)], axis=1)

        def masked(windows: Array, used: Array) -> Array:
            return jnp.where(used[:, None, None], windows, 0)

        def scatters(windows: Array, used: Array) -> tuple[Array, Array]:
            centred = masked(windows - mean[None], used)
            common, own = lagged(centred[:, :-1, :factors], lags), centred[:, :, factors:]
            return product(common.T, common), _einsum("bf,blt->flt", common, own)

        count = jnp.maximum(use.sum(dtype=jnp.float32), 1)
        mean = sum_over_windows(lambda windows, used: masked(windows, used).sum(0), joined, use, lags) / count
        common, mixed = sum_over_windows(scatters, joined, use, lags)
        own = closed_form.own_lag_moments(config.select(series), use, lags)[1]

        # The factors are solved for once, which leaves each target a system in its own lags alone.
        explained = jnp.linalg.solve(loaded(common, penalty), mixed.reshape(len(mixed), -1)).reshape(mixed.shape)
        left = own - (mixed[:, :, None] * explained[:, None]).sum(0).transpose(2, 0, 1)
        weights = jax.lax.map(lambda one: jnp.linalg.solve(loaded(one[:-1, :-1], penalty), one[:-1, -1]), left).T
        kernel = explained[:, -1] - (explained[:, :-1] * weights[None]).sum(1)
        expected = product(mean[:-1, :factors].ravel(), kernel) + (mean[:-1, factors:] * weights).sum(0)
        return {"axes": axes, "kernel": kernel, "own": weights, "bias": mean[-1, factors:] - expected}

    return CrossForecast(zero, apply, solve)


def cross_forecast(config: Config, lags: int, penalty: float | Array, factors: int | None) -> CrossForecast:
    """`factors` components stand for the channels, if those are over twice as many."""
    if factors is not None and config.channels > 2 * factors:
        return _factored(config, lags, penalty, factors)
    return CrossForecast(
        lambda: closed_form.zero_forecast(config, lags),
        lambda params, windows: closed_form.forecast(params, windows, lags),
        lambda series, use: closed_form.solve_forecast(config, series, use, lags, penalty),
    )
