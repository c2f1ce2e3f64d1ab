"""The distance to the training window in which all targets move most alike, octave by octave."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from mtad_jax.layers.fusion import computed_once
from mtad_jax.layers.kernels import for_each
from mtad_jax.models.closed_form import product
from mtad_jax.models.contract import View
from mtad_jax.models.views.interface import AutoConfig, ViewFunctions, by_doubling, doublings, spread_windows

_FOLDS = 16
_QUIET = 0.01  # of a channel's range: less movement than this is as none
_MEMORIES_IN_ALL, _LEAST_MEMORIES, _MOST_MEMORIES = 2**13, 48, 512


def _wavelet_sizes(rows: Float[Array, "time ..."], times: int) -> Float[Array, "octave time ..."]:
    """The sizes of the Haar wavelet's coefficients, at each of its scales."""
    return by_doubling(lambda now, earlier: ((now + earlier) / 2, jnp.abs(now - earlier)), rows, max(times - 1, 1))[1]


def _octaves(rows: Float[Array, "time target"], wanted: slice, times: int) -> Float[Array, "row octave target"]:
    """The logarithm of their mean over the last `2 ** times` rows."""
    sizes = _wavelet_sizes(rows, times).swapaxes(0, 1)
    return jnp.log(_QUIET + by_doubling(lambda now, earlier: ((now + earlier) / 2, None), sizes, times)[0][wanted])


def _last_octaves(rows: Float[Array, "time target"], times: int) -> Float[Array, "octave target"]:
    """The same of the last row alone, without the passes that serve the other rows."""
    flat, width, sums, folds = rows.ravel(), rows.shape[1], [], min(2**times, _FOLDS)  # long loops vectorise
    for octave in range(max(times - 1, 1)):
        now, earlier = flat[width << octave :], flat[: -(width << octave)]
        sums.append(product(jnp.ones(folds), jnp.abs(now - earlier)[-(width << times) :].reshape(folds, -1)))
        flat = computed_once((now + earlier) / 2, now)
    return jnp.log(_QUIET + jnp.stack(sums).reshape(len(sums), -1, width).sum(1) / 2**times)


def _nearest_to_one(memories: Array, found: Float[Array, "octave target"]) -> Array:
    """In a single pass over the memories, since a fleet's don't fit in any cache."""
    squares = sum((memories[:, octave] - found[None, octave]) ** 2 for octave in range(len(found)))
    return product(squares, jnp.ones(found.shape[1])).argmin(keepdims=True)


def _nearest(memories: Array, found: Float[Array, "row octave target"]) -> Array:
    kept, new = ((one - memories[:1]).reshape(len(one), -1) for one in (memories, found))
    return ((kept**2).sum(1)[None] - 2 * product(new, kept.T)).argmin(1)


def rhythm_view(config: AutoConfig) -> ViewFunctions | None:
    if not config.rhythm:
        return None
    count = min(max(_MEMORIES_IN_ALL // config.outputs, _LEAST_MEMORIES), _MOST_MEMORIES, config.memories)
    times = doublings(config)

    def zero() -> Array:
        return jnp.zeros((count, max(times - 1, 1), config.outputs))

    def solve(series: Array, use: Array) -> Array:
        return for_each(lambda window: _last_octaves(window, times), spread_windows(config, series, use, count))

    def residual(memories: Array, rows: Array) -> Array:
        memories, rows = jnp.asarray(memories), config.select(rows)
        if len(rows) == config.window + 1:
            found = _last_octaves(rows, times)[None]
            nearest = _nearest_to_one(memories, found[0])
        else:
            found = _octaves(rows, slice(config.window, None), times)
            nearest = _nearest(memories, found)
        return jnp.sqrt(((found - memories[nearest]) ** 2).mean(1) + 1e-12)

    return ViewFunctions(
        View("rhythm", weight=1.0, onset=-0.5, signed=False, floor=0.3, most=2.0), zero, solve, residual
    )
