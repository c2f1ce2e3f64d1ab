"""The default detector: three closed-form views of each row. docs/auto.md explains it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from mtad_jax.models.closed_form import closed_form_model
from mtad_jax.models.contract import Config, Model, Outputs, Params
from mtad_jax.models.recipe import Recipe
from mtad_jax.models.views.cross_forecast import cross_view
from mtad_jax.models.views.interface import ViewFunctions
from mtad_jax.models.views.nearest_window import nearest_window_view
from mtad_jax.models.views.own_forecast import own_view
from mtad_jax.settings import require_positive

# By the name of their parameters. The first leads the score.
VIEWS: dict[str, Callable[[Any], ViewFunctions | None]] = {
    "own": own_view,
    "cross": cross_view,
    "memories": nearest_window_view,
}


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


def auto(channels: int, **fields: Any) -> Model:
    """Forecasts each channel from its own past and from all channels' past, and seeks the nearest training window.

    >>> [view.name for view in auto(channels=1).views]
    ['own forecast', 'cross forecast', 'nearest window']
    """
    config = AutoConfig(channels, **fields)
    views = {name: view for name, build in VIEWS.items() if (view := build(config))}

    def init(key: Array) -> Params:
        return {name: view.zero() for name, view in views.items()}

    def apply(params: Params, windows: Array, key: Array | None = None) -> Outputs:
        return {
            output: forecast(params[name], windows)
            for name, view in views.items()
            for output, forecast in view.forecasts.items()
        }

    def residual(params: Params, batch: Array) -> Array:
        return jnp.stack([view.residual(params[name], batch) for name, view in views.items()], axis=1)

    def solve(params: Params, series: Array, use: Array) -> Params:
        return {name: view.solve(series, use) for name, view in views.items()}

    return closed_form_model(config, init, apply, residual, solve, tuple(one.view for one in views.values()))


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
