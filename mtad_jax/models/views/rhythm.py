"""The distance to the training window in which all targets move most alike, octave by octave."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mtad_jax.models.closed_form import product
from mtad_jax.models.contract import View
from mtad_jax.models.views.interface import AutoConfig, ViewFunctions, by_doubling, doublings, spread_windows

_QUIET = 0.01  # of a channel's range: less movement than this is as none
_MEMORIES_IN_ALL, _LEAST_MEMORIES, _MOST_MEMORIES = 2**13, 48, 512


def _wavelet_sizes(rows: Float[Array, "time ..."], times: int) -> Float[Array, "octave time ..."]:
    """The sizes of the Haar wavelet's coefficients, at each of its scales."""
    return by_doubling(lambda now, earlier: ((now + earlier) / 2, jnp.abs(now - earlier)), rows, max(times - 1, 1))[1]


def _octaves(rows: Float[Array, "time target"], wanted: slice, times: int) -> Float[Array, "row octave target"]:
    """The logarithm of their mean over the last `2 ** times` rows."""
    sizes = _wavelet_sizes(rows, times).swapaxes(0, 1)
    return jnp.log(_QUIET + by_doubling(lambda now, earlier: ((now + earlier) / 2, None), sizes, times)[0][wanted])


def rhythm_view(config: AutoConfig) -> ViewFunctions | None:
    if not config.rhythm:
        return None
    count = min(max(_MEMORIES_IN_ALL // config.outputs, _LEAST_MEMORIES), _MOST_MEMORIES, config.memories)
    times = doublings(config)

    def zero() -> Array:
        return jnp.zeros((count, max(times - 1, 1), config.outputs))

    def solve(series: Array, use: Array) -> Array:
        def at_its_end(window: Array) -> Array:
            return jnp.log(_QUIET + _wavelet_sizes(window, times)[:, -(2**times) :].mean(1))

        return jax.lax.map(at_its_end, spread_windows(config, series, use, count))

    def residual(memories: Array, rows: Array) -> Array:
        memories, found = jnp.asarray(memories), _octaves(config.select(rows), slice(config.window, None), times)
        kept, new = ((one - memories[:1]).reshape(len(one), -1) for one in (memories, found))
        nearest = ((kept**2).sum(1)[None] - 2 * product(new, kept.T)).argmin(1)
        return jnp.sqrt(((found - memories[nearest]) ** 2).mean(1) + 1e-12)

    return ViewFunctions(
        View("rhythm", weight=1.0, onset=-0.5, signed=False, floor=0.3, most=2.0), zero, solve, residual
    )
