"""For each target alone, the distance from its last rows to the most alike stretch of training, over several spans."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mtad_jax.layers.kernels import for_each, on_cpu_or_not
from mtad_jax.models.closed_form import product
from mtad_jax.models.contract import View
from mtad_jax.models.views.interface import AutoConfig, ViewFunctions, by_doubling, doublings, spread_windows

_SPANS, _FEATURES = 4, 6
_MEMORIES_IN_ALL, _LEAST_MEMORIES = 1024, 24
_AT_ONCE = 4  # memories, which then share one pass over the rows
_LEAST_SCALE = 0.03


def _features(means: Array, peaks: Array) -> Array:
    deviation = 2 * jnp.sqrt(jnp.maximum(means[2:] - means[:1] ** 2, 0) + 1e-5)
    return jnp.concatenate([means[:2], deviation, peaks])


def _describe(rows: Float[Array, "time target"], wanted: slice, times: int) -> Float[Array, "feature span target row"]:
    """The mean, deviation and extremes of the readings, and the mean and largest step, over the longest spans."""
    rows = rows - 0.5
    steps = jnp.abs(rows - jnp.roll(rows, 1, axis=0))

    def double(now: tuple[Array, Array], earlier: tuple[Array, Array]) -> tuple[tuple[Array, Array], tuple]:
        means, peaks = (now[0] + earlier[0]) / 2, jnp.maximum(now[1], earlier[1])
        return (means, peaks), (means[wanted], peaks[wanted])

    start = (jnp.stack([rows, 4 * steps, rows**2], axis=1), jnp.stack([rows, -rows, steps], axis=1))
    means, peaks = (part[-_SPANS:].transpose(2, 0, 3, 1) for part in by_doubling(double, start, times)[1])
    return _features(means, peaks)


def _describe_last(rows: Float[Array, "time target"], times: int) -> Float[Array, "feature span target"]:
    """The same of the last row alone, without the passes that serve the other rows."""
    spans = 2 ** np.arange(1, times + 1)[-_SPANS:]
    rows, steps = rows[-spans[-1] :] - 0.5, jnp.abs(rows - jnp.roll(rows, 1, axis=0))[-spans[-1] :]
    shares = ((np.arange(spans[-1], 0, -1) <= spans[:, None]) / spans[:, None]).astype(np.float32)
    means = jnp.stack([product(shares, part) for part in (rows, 4 * steps, rows**2)])
    blocks = jnp.stack([part.reshape(-1, spans[0], rows.shape[1]).max(1) for part in (rows, -rows, steps)])
    return _features(means, jnp.stack([blocks[:, -span // spans[0] :].max(1) for span in spans], axis=1))


def _distance(squares: Float[Array, "span target row"]) -> Float[Array, "row target"]:
    return jnp.sqrt(squares / _FEATURES + 1e-4).mean(0).T


def _squares(features: Array, memories: Array) -> Array:
    """Term by term, which XLA fuses into one pass. Six features are too few for a matrix product."""
    return functools.reduce(jnp.add, ((features[index] - memories[index]) ** 2 for index in range(_FEATURES)))


def _least_at_once(features: Array, memories: Array) -> Array:
    return _squares(features[..., None], memories[..., None, :]).min(-1)


def _least_in_turn(features: Array, memories: Array) -> Array:
    def nearer(so_far: Array, memory: Array) -> tuple[Array, None]:
        return jnp.minimum(so_far, _squares(features, memory[..., None])), None

    return jax.lax.scan(nearer, jnp.full(features.shape[1:], jnp.inf), jnp.moveaxis(memories, 3, 0), unroll=_AT_ONCE)[0]


def channel_neighbour_view(config: AutoConfig) -> ViewFunctions | None:
    if not config.channel_neighbours:
        return None
    count = min(max(_MEMORIES_IN_ALL // config.outputs // _AT_ONCE * _AT_ONCE, _LEAST_MEMORIES), config.memories)
    times = max(doublings(config), 1)

    def zero() -> dict:
        shape = (_FEATURES, min(times, _SPANS), config.outputs)
        return {
            "centre": jnp.zeros((*shape, 1)),
            "scale": jnp.ones((*shape, 1)),
            "memories": jnp.zeros((*shape, count)),
        }

    def solve(series: Array, use: Array) -> dict:
        windows = spread_windows(config, series, use, count)
        features = for_each(lambda window: _describe_last(window, times), windows)
        features = jnp.moveaxis(features, 0, 3)
        centre, scale = features.mean(3, keepdims=True), 3 * features.std(3, keepdims=True) + _LEAST_SCALE
        return {"centre": centre, "scale": scale, "memories": (features - centre) / scale}

    def residual(params: dict, rows: Array) -> Array:
        rows, centre, scale = config.select(rows), params["centre"], params["scale"]
        if len(rows) == config.window + 1:
            features = (_describe_last(rows, times)[..., None] - centre) / scale
            return _distance(_least_at_once(features, params["memories"]))
        features = (_describe(rows, slice(config.window, None), times) - centre) / scale
        return _distance(on_cpu_or_not(_least_in_turn, _least_at_once, features, params["memories"]))

    # Among many channels, some are always doing something new and harmless.
    view = View("neighbours", weight=2.5 / config.outputs, onset=-0.25, signed=False, floor=0.05)
    return ViewFunctions(view, zero, solve, residual)
