"""The default detector: three closed-form views of each row. docs/auto.md explains it."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mtad_jax.models.closed_form import closed_form_model, moments, ridge
from mtad_jax.models.contract import Config, Model, Outputs, Params, View
from mtad_jax.models.cross_forecast import cross_forecast
from mtad_jax.models.recipe import Recipe
from mtad_jax.settings import require_positive

_SCALES = 4
_ROUGHNESS_WEIGHT = 4.0
_MOST_NEIGHBOUR_TARGETS = 4  # with more, distances concentrate and the view only adds noise


@dataclass(frozen=True)
class AutoConfig(Config):
    window: int = 64
    own_lags: int = 16
    cross_lags: int = 4
    penalty: float = 1.0
    memories: int = 1024  # training windows kept for the nearest-neighbour view
    cross: bool = True
    neighbours: bool = True
    factors: int | None = None  # that stand for the channels of a wide table in the cross forecast

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "own_lags", "cross_lags", "penalty", "memories", "factors")


def _profile(targets: Float[Array, "batch time target"]) -> Float[Array, "batch feature target"]:
    """The mean, the mean absolute step and the extremes of a window, and of its last half, quarter and eighth."""
    features = []
    for scale in range(_SCALES):
        part = targets[:, -1 - max((targets.shape[1] - 1) >> scale, 1) :]
        roughness = _ROUGHNESS_WEIGHT * jnp.abs(jnp.diff(part, axis=1)).mean(1)
        features += [part[:, 1:].mean(1), roughness, part.max(1), part.min(1)]
    return jnp.stack(features, axis=1)


def _distance_to_nearest(memories: Array, profiles: Array) -> Float[Array, "batch target"]:
    flat = memories.reshape(len(memories), -1)
    products = jnp.matmul(profiles.reshape(len(profiles), -1), flat.T, precision="highest")
    nearest = ((flat**2).sum(-1)[None] - 2 * products).argmin(-1)
    return jnp.sqrt(((profiles - memories[nearest]) ** 2).mean(1) + 1e-12)


def _remember(config: AutoConfig, series: Array, use: Array) -> Array:
    """The profiles of windows spread evenly over the used rows."""
    rank = jnp.cumsum(use.astype(jnp.int32))
    wanted = jnp.linspace(1, rank[-1].astype(jnp.float32), config.memories).astype(jnp.int32)
    rows = jnp.searchsorted(rank, wanted)[:, None] + jnp.arange(-config.window, 1)[None]
    return _profile(config.select(series[rows]))


def auto(channels: int, **fields: Any) -> Model:
    """Forecasts each channel from its own past and from all channels' past, and seeks the nearest training window.

    >>> [view.name for view in auto(channels=1).views]
    ['own forecast', 'cross forecast', 'nearest window']
    """
    config = AutoConfig(channels, **fields)
    own_lags, cross_lags = min(config.own_lags, config.window), min(config.cross_lags, config.window)
    cross = cross_forecast(config, cross_lags, config.penalty, config.factors)
    neighbours = config.neighbours and config.outputs <= _MOST_NEIGHBOUR_TARGETS
    views = (View("own forecast"),) + (View("cross forecast"),) * config.cross
    views += (View("nearest window", weight=6 / config.outputs, onset=0.5, signed=False),) * neighbours

    def init(key: Array) -> Params:
        params: dict = {
            "own": {"kernel": jnp.zeros((config.outputs, own_lags, 1)), "bias": jnp.zeros((config.outputs, 1))}
        }
        if config.cross:
            params["cross"] = cross.zero()
        if neighbours:
            params["memories"] = _profile(jnp.zeros((config.memories, config.window + 1, config.outputs)))
        return params

    def apply(params: Params, windows: Array, key: Array | None = None) -> Outputs:
        own = params["own"]
        outputs = {"forecast": (config.select(windows[:, -own_lags:]) * own["kernel"].T).sum(1) + own["bias"].T}
        if config.cross:
            outputs["cross_forecast"] = cross.apply(params["cross"], windows)
        return outputs

    def residual(params: Params, batch: Array) -> Array:
        errors = [config.select(batch[:, -1]) - expected for expected in apply(params, batch[:, :-1]).values()]
        if neighbours:
            errors.append(_distance_to_nearest(jnp.asarray(params["memories"]), _profile(config.select(batch))))
        return jnp.stack(errors, axis=1)

    def solve(params: Params, series: Array, use: Array) -> Params:
        per_target = moments(lambda windows: config.select(windows).swapaxes(1, 2), series, use, own_lags)
        params = {"own": jax.lax.map(lambda one: ridge(one[0], one[1], own_lags, config.penalty), per_target)}
        if config.cross:
            params["cross"] = cross.solve(series, use)
        if neighbours:
            params["memories"] = _remember(config, series, use)
        return params

    return closed_form_model(config, init, apply, residual, solve, views)


RECIPE = Recipe(
    AutoConfig,
    auto,
    fast={"model.factors": 128, "training.folds": 5, "scoring.error_lags": 0},
    ablations={
        "no cross forecast": {"model.cross": False},
        "no nearest window": {"model.neighbours": False},
        "no whitening": {"scoring.whiten": False},
        "no noise floor": {"scoring.noise_floor": 1e-4},
        "no drift follower": {"scoring.follow_drift": False},
        "no recurrence discount": {"scoring.discount_recurring": False},
        "no bias watch": {"scoring.watch_bias": False},
        "no quick release": {"scoring.quick_release": False},
        "no smoothing": {"scoring.span": 1},
        "no cross-fitting": {"training.folds": 1},
        "POT threshold": {"threshold.name": "pot"},
    },
)
