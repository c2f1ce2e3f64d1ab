"""What the models that need no gradient descent share: moments of a series, ridge regression, and the wrapper."""

import functools
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mtad_jax.models.contract import Config, Errors, Model, Outputs, Params, View, sliding_windows

_CHUNK = 256
_LARGEST_EXACT, _SPARE_AXES, _ITERATIONS = 512, 32, 6

# Accelerators round float32 products by default, which ruins a Gram matrix.
product = functools.partial(jnp.matmul, precision="highest")


def sum_over_windows(
    term: Callable[[Array, Array], Any], series: Float[Array, "time channel"], use: Bool[Array, "time ..."], lags: int
) -> Any:
    """The sum of `term(windows, used)`, a chunk at a time. A window is `lags` rows and then the row itself."""
    chunks = -(-len(series) // _CHUNK)
    spare = chunks * _CHUNK - len(series)
    series = jnp.pad(series, ((lags, spare), (0, 0)))
    use = jnp.pad(use, [(0, spare)] + [(0, 0)] * (use.ndim - 1)).reshape(chunks, _CHUNK, *use.shape[1:])

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def of_chunk(index: Array | int) -> Any:
        rows = jax.lax.dynamic_slice_in_dim(series, index * _CHUNK, _CHUNK + lags)
        return term(sliding_windows(rows, lags + 1), use[index])

    def add(so_far: Any, index: Any) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, so_far, of_chunk(index)), None

    zero = jax.tree.map(jnp.zeros_like, of_chunk.eval_shape(np.int32(0)))
    return jax.lax.scan(add, zero, np.arange(chunks, dtype=np.int32))[0]


def moments(
    features: Callable[[Array], Array], series: Float[Array, "time channel"], use: Bool[Array, " time"], lags: int
) -> tuple[Array, Array]:
    """The mean and the scatter matrix of `features(windows)`, which are (batch, ..., feature), over the used rows."""

    def centred(windows: Array, used: Array, centre: Array | float) -> Array:
        values = jnp.moveaxis(features(windows), 0, -1)
        return jnp.where(jnp.broadcast_to(used, values.shape), values - centre, 0)

    def scatter(windows: Array, used: Array) -> Array:
        values = centred(windows, used, mean[..., None])
        return product(values, values.swapaxes(-1, -2))

    count = jnp.maximum(use.sum(dtype=jnp.float32), 1)
    mean = sum_over_windows(lambda windows, used: centred(windows, used, 0.0).sum(-1), series, use, lags) / count
    return mean, sum_over_windows(scatter, series, use, lags)


def own_lag_moments(
    series: Float[Array, "time channel"], use: Bool[Array, " time"], lags: int
) -> tuple[Float[Array, "channel lag"], Float[Array, "channel lag lag"]]:
    """`moments` of each channel's own windows, as one large matrix product and not a small one for each channel.

    The product of two readings depends only on the later one's row and on their distance, so each is taken once.
    """

    def sums(windows: Array, serves: Array) -> Array:
        terms = jnp.concatenate([windows[:, ::-1] * windows[:, -1:], windows[:, -1:]], axis=1)
        return product(serves.T.astype(terms.dtype), terms.reshape(len(terms), -1)).reshape(lags + 1, lags + 2, -1)

    count = jnp.maximum(use.sum(dtype=jnp.float32), 1)
    centre = product(use.astype(series.dtype), series) / count
    serves_as_lag = sliding_windows(jnp.pad(use, (0, lags))[:, None], lags + 1)[..., 0]
    total = sum_over_windows(sums, series - centre[None], serves_as_lag, lags)
    lag = jnp.arange(lags, -1, -1)
    mean = total[lag, -1].T / count
    squares = total[jnp.minimum(lag[:, None], lag[None]), jnp.abs(lag[:, None] - lag[None])].transpose(2, 0, 1)
    return mean + centre[:, None], squares - count * mean[:, None] * mean[..., None]


def leading_axes(scatter: Float[Array, "channel channel"], count: int) -> tuple[Array, Float[Array, "channel axis"]]:
    """The `count` largest eigenvalues, rising, and their vectors.

    A large matrix is first cut down to a subspace (Halko, Martinsson and Tropp, 2011), so that cost isn't cubic.
    """
    if len(scatter) <= max(_LARGEST_EXACT, 2 * count):
        values, vectors = jnp.linalg.eigh(scatter)
    else:
        basis = jax.random.normal(jax.random.key(0), (len(scatter), count + _SPARE_AXES))
        basis = jax.lax.fori_loop(0, _ITERATIONS, lambda _, old: jnp.linalg.qr(product(scatter, old))[0], basis)
        values, turn = jnp.linalg.eigh(product(basis.T, product(scatter, basis)))
        vectors = product(basis, turn)
    return values[len(values) - count :], vectors[:, len(values) - count :]


def loaded(gram: Float[Array, "feature feature"], penalty: float | Array) -> Float[Array, "feature feature"]:
    # The second term outweighs float32's rounding, which would otherwise break collinear channels on long series.
    return gram + (penalty + 1e-6 * jnp.trace(gram)) * jnp.eye(len(gram))


def ridge(
    mean: Float[Array, " feature"], scatter: Float[Array, "feature feature"], inputs: int, penalty: float | Array
) -> dict:
    """Regress the trailing features on the first `inputs`, with an intercept that isn't penalised."""
    kernel = jnp.linalg.solve(loaded(scatter[:inputs, :inputs], penalty), scatter[:inputs, inputs:])
    return {"kernel": kernel, "bias": mean[inputs:] - product(mean[:inputs], kernel)}


def lagged(windows: Float[Array, "batch time channel"], lags: int) -> Float[Array, "batch feature"]:
    return windows[:, -lags:].reshape(len(windows), -1)


def solve_forecast(config: Config, series: Array, use: Array, lags: int, penalty: float | Array) -> dict:
    """A ridge forecast of the targets from the last `lags` rows of every channel."""

    def features(windows: Array) -> Array:
        return jnp.concatenate([lagged(windows[:, :-1], lags), config.select(windows[:, -1])], axis=-1)

    return ridge(*moments(features, series, use, lags), lags * config.channels, penalty)


def zero_forecast(config: Config, lags: int) -> dict:
    return {"kernel": jnp.zeros((lags * config.channels, config.outputs)), "bias": jnp.zeros(config.outputs)}


def forecast(params: dict, windows: Array, lags: int) -> Array:
    return product(lagged(windows, lags), params["kernel"]) + params["bias"][None]


def closed_form_model(
    config: Config,
    init: Callable[[Array], Params],
    apply: Callable[..., Outputs],
    residual: Callable[[Params, Array], Array],
    solve: Callable[[Params, Array, Array], Params],
    views: tuple[View, ...],
) -> Model:
    """`residual(params, batch)` maps (batch, window + 1, channel) to (batch, view, target).

    The model's own score is the first view's squared residual.
    """

    def loss(params: Params, batch: Array, key: Array | None = None) -> tuple[Array, Outputs]:
        chex.assert_shape(batch, (None, config.window + 1, config.channels))
        error = (residual(params, batch)[:, 0] ** 2).mean()
        return error, {views[0].name: error}

    def score(params: Params, rows: Array, position: Array | int = 0) -> Errors:
        chex.assert_shape(rows, (None, config.channels))
        errors = residual(params, sliding_windows(jnp.asarray(rows), config.window + 1))
        return Errors(errors[:, 0] ** 2, errors)

    return Model(config, init, apply, loss, score, views, solve)
