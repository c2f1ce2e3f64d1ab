import re

import jax
import numpy as np
import pytest
from sklearn.decomposition import PCA
from sklearn.linear_model import Ridge

from mtad_jax import models
from mtad_jax.models import registry
from mtad_jax.models.closed_form import leading_axes, own_lag_moments
from mtad_jax.runs.cost import cost
from tests.helpers import assert_close, waves

SERIES = waves(700, channels=4).astype(np.float32)
USE = (np.arange(700) >= 8) & (np.arange(700) % 7 > 0)


def residuals(model):
    params = jax.jit(model.solve)(model.init(jax.random.key(0)), SERIES, USE)
    return jax.jit(model.score)(params, SERIES[8 - model.config.window :]).residual


def ridge_residual(inputs, outputs, lags):
    past = np.hstack([inputs[8 - lag : -lag] for lag in range(1, lags + 1)])
    fitted = Ridge(alpha=1).fit(past[USE[8:]], outputs[USE])
    return outputs[8:] - fitted.predict(past)


def test_linear_is_ridge_regression_on_the_used_rows():
    assert_close(residuals(models.linear(4))[:, 0], ridge_residual(SERIES, SERIES, 5), 1e-3)


def test_the_moments_of_each_channels_own_windows():
    use = np.random.default_rng(0).random(len(SERIES)) < np.linspace(0, 1, len(SERIES))
    use[:5] = False
    windows = np.lib.stride_tricks.sliding_window_view(SERIES.astype(float) + 3, 6, axis=0)[use[5:]]
    mean, scatter = jax.jit(own_lag_moments, static_argnums=2)(SERIES + 3, use, 5)
    assert_close(mean, windows.mean(0))
    assert_close(scatter, np.stack([use.sum() * np.cov(one.T, bias=True) for one in windows.swapaxes(0, 1)]), 1e-3)


def test_pca_leaves_what_the_leading_components_miss():
    fitted = PCA(2).fit(SERIES[USE])
    assert_close(residuals(models.pca(4))[:, 0], (SERIES - fitted.inverse_transform(fitted.transform(SERIES)))[8:])


def test_autos_three_views():
    found = residuals(models.auto(4, window=8, own_lags=6, targets=(1,), memories=2000))[:, :, 0]
    assert_close(found[:, 0], ridge_residual(SERIES[:, 1:2], SERIES[:, 1], 6), 1e-3)
    assert_close(found[:, 1], ridge_residual(SERIES, SERIES[:, 1], 4), 1e-3)
    windows = np.lib.stride_tricks.sliding_window_view(SERIES[:, 1], 9)
    parts = [windows[:, -rows:] for rows in (9, 5, 3, 2)]
    profiles = np.hstack([np.c_[x[:, 1:].mean(1), 4 * np.abs(np.diff(x)).mean(1), x.max(1), x.min(1)] for x in parts])
    distances = np.sqrt(((profiles[:, None] - profiles[USE[8:]]) ** 2).mean(-1))
    assert_close(found[:, 2], distances.min(1), 1e-3)


def _later_views():
    model = models.auto(
        4, window=24, cross=False, neighbours=False, relations=True, channel_neighbours=True, rhythm=True, memories=60
    )
    use = np.arange(700) >= 24
    params = jax.jit(model.solve)(model.init(jax.random.key(0)), SERIES, use)
    new = waves(40, channels=4, seed=1).astype(np.float32)
    kept = np.linspace(24, 699, 60, dtype=np.float32).astype(int)
    windows = (np.lib.stride_tricks.sliding_window_view(one, 25, axis=0) for one in (SERIES, new))
    return jax.jit(model.score)(params, new).residual, next(windows)[kept - 24], next(windows)


def test_relations_neighbours_and_rhythm_by_brute_force():
    found, memories, new = _later_views()
    rows = SERIES[24:].astype(float)
    covariance = np.cov(rows.T, bias=True)
    covariance += np.diag(0.01**2 + np.diag(covariance) * 4 / len(rows))
    weights = np.linalg.solve(covariance[1:, 1:], covariance[1:, 0])
    assert_close(found[:, 1, 0], (new[:, :, -1] - rows.mean(0)) @ np.r_[1, -weights], 1e-3)

    def described(windows, span):
        last, steps = windows[..., -span:], np.abs(np.diff(windows))[..., -span:]
        spread = 2 * np.sqrt(last.var(-1) + 1e-5)
        return np.stack([last.mean(-1), 4 * steps.mean(-1), spread, last.max(-1), last.min(-1), steps.max(-1)], -1)

    nearest = []
    for span in (2, 4, 8, 16):
        kept = described(memories, span)
        differences = (described(new, span)[:, None] - kept) / (3 * kept.std(0) + 0.03)
        nearest.append(np.sqrt((differences**2).mean(-1).min(1) + 1e-4))
    assert_close(found[:, 2], np.mean(nearest, 0), 1e-3)

    def octaves(windows):
        means = {n: np.lib.stride_tricks.sliding_window_view(windows, n, axis=-1).mean(-1) for n in (1, 2, 4)}
        return np.log(
            0.01 + np.stack([abs(one[..., n:] - one[..., :-n])[..., -16:].mean(-1) for n, one in means.items()], -1)
        )

    squares = ((octaves(new)[:, None] - octaves(memories)) ** 2).mean(-1)
    assert_close(found[:, 3], np.sqrt(squares[np.arange(16), squares.sum(-1).argmin(1)]), 1e-3)


def test_a_wide_forecast_is_ridge_regression_on_own_lags_and_factors():
    series = waves(700, channels=9).astype(np.float32)
    model = models.linear(9, window=3, factors=2, targets=(7, 2))
    params = jax.jit(model.solve)(model.init(jax.random.key(0)), series, USE)
    found, factors = model.score(params, series[5:]).residual[:, 0], PCA(2).fit(series[USE]).transform(series)
    for column, target in enumerate((7, 2)):
        assert_close(found[:, column], ridge_residual(np.c_[factors, series[:, target]], series[:, target], 3), 1e-3)


def test_the_leading_axes_of_a_large_matrix():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(300, 5)) * np.arange(1, 6) @ rng.normal(size=(5, 600)) + rng.normal(size=(300, 600))
    (values, axes), (all_values, all_axes) = leading_axes(rows.T @ rows, 5), np.linalg.eigh(rows.T @ rows)
    assert_close(values / all_values[-5:], np.ones(5))
    assert_close(np.abs(axes.T @ all_axes[:, -5:]), np.eye(5), 1e-3)


@pytest.mark.parametrize("name", ["auto", "linear", "pca"])
def test_at_the_widest_no_matrix_is_large_and_every_product_is_exact(name):
    model = registry.build(name, registry.settings_for(name, 4096).model)
    params, rows = jax.eval_shape(model.init, jax.random.key(0)), jax.ShapeDtypeStruct((99, 4096), np.float32)
    both = jax.jit(lambda *given: model.score(model.solve(*given), given[1]))
    lines = both.lower(params, rows, np.ones(99, bool)).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
    sides = [int(side) for line in lines if "@lapack_" in line for side in re.findall(r"<(\d+)x\1xf32", line)]
    assert 0 < max(sides) <= 640


def test_cost_counts_parameters_and_products():
    found = cost(models.linear(4, window=5))
    assert (found.parameters, found.score_flops) == (20 * 4 + 4, 2 * 20 * 4)
