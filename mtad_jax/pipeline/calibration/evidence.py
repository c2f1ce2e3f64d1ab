"""Pools each kind of evidence over the channels, and adds the kinds up to a score whose threshold is 1."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mtad_jax.models.contract import View
from mtad_jax.pipeline import robust
from mtad_jax.pipeline.calibration.creep import comparisons
from mtad_jax.pipeline.filters import earlier, ewma, nearer_to_zero
from mtad_jax.pipeline.step import Block, Step
from mtad_jax.settings import Settings
from mtad_jax.support.constants import Constants
from mtad_jax.support.trees import Arrays

FORECASTS, RHYTHM = "forecasts", "rhythm"
RELEASED = "released"  # a negative part: what the neighbours still hold of a fault that has ended

_Part = tuple[str, np.ndarray]  # a name, and its (time, entity) evidence


class _Terms(NamedTuple):
    """The (time, entity, term) sizes of residuals, pooled over the channels."""

    whole: np.ndarray
    bounded: np.ndarray  # with wild residuals clipped


def _is_forecast(view: View) -> bool:
    return view.signed and view.floor is None


def _is_distance(view: View) -> bool:
    return not view.signed


def _pooled(sizes: np.ndarray, channels: np.ndarray) -> np.ndarray:
    return np.sqrt(np.vecdot(sizes, sizes) / channels)


def _size(standard: np.ndarray, knee: float) -> np.ndarray:
    squares = np.square(standard, dtype=np.float32)
    squares *= np.float32(knee**-2)
    squares += 1
    return np.log(squares, out=squares)


def _weights(auto: Constants, views: tuple[View, ...], channels: np.ndarray) -> np.ndarray:
    """(entity, term, part). Without relations the levels stand in for them, and without distances the forecasts."""
    forecasts, relations = sum(map(_is_forecast, views)), sum(view.compares_rows for view in views) - 1
    lone = 0 if any(map(_is_distance, views)) else auto.neighbour_weight / np.sqrt(channels) + auto.rhythm_weight
    weights = np.zeros((len(channels), forecasts + 2 + relations, 2 + relations))
    weights[:, :forecasts, 0] = np.reshape(auto.forecast_weight + lone, (-1, 1)) / max(forecasts, 1)
    weights[:, forecasts, -1] = auto.change_weight
    level = auto.level_weight + auto.relation_weight * (not relations)
    weights[:, forecasts + 1 :, 1:] += np.diag([level, *[auto.relation_weight] * relations])
    return weights


def _terms(auto: Constants, state: Arrays, block: Block, channels: np.ndarray) -> _Terms:
    """The forecasts, the last comparison less its own slow mean, and the lasting levels and relations."""
    forecasts, last = block.of_views(_is_forecast), comparisons(block)[:, :, -1]
    means = ewma(last, auto.slow_span, before := state["relation"], np.float32)
    state["relation"], change = means[-1], nearer_to_zero(last, earlier(means, before))
    sizes = _size(np.concatenate([forecasts, change[:, :, None], block.lasting * block.steadiness], axis=2), auto.knee)
    return _Terms(
        _pooled(sizes, channels[:, None]),
        _pooled(np.minimum(sizes, np.float32(np.log1p((auto.wild / auto.knee) ** 2))), channels[:, None]),
    )


def _of_residuals(auto: Constants, params: Arrays, state: Arrays, block: Block, terms: _Terms) -> list[_Part]:
    """Running means of the terms. What is wild counts in its own row alone."""
    (whole, bounded), usual = terms, params["usual_size"]
    slow = ewma(bounded - usual, auto.slow_span, state["slow"])
    means = ewma(bounded - usual, auto.quick_span, state["quick"])
    state |= {"slow": slow[-1], "quick": means[-1].copy()}
    # A forecast or a slow mean soon follows a fault, so their errors are remembered for longer, while any still come.
    passing = slice(0, -block.lasting.shape[2])
    means[..., passing] = np.minimum(slow, auto.release * np.maximum(means, 0))[..., passing]
    levels = np.maximum(usual + means + whole - bounded, 0).swapaxes(0, 1) @ params["weights"]
    return [*zip([FORECASTS, *(view.name for view in block.views if view.compares_rows)], levels.T, strict=True)]


def _of_distances(settings: Settings, params: Arrays, state: Arrays, block: Block) -> Iterator[_Part]:
    """A channel that is back from far away is no evidence, though the model's window still holds its fault."""
    auto, channels, window = settings.auto, params["channels"], settings.model.window
    if not (views := [*filter(_is_distance, block.views)]):
        return
    means = ewma(block.of_views(_is_distance), auto.quick_span, state["distances"], np.float32)
    state["distances"], calm = means[-1], block.calm
    whole, is_back = _size(means, 1), ((calm > 0) & (calm <= window))[:, :, None]
    sizes = np.where(is_back, np.minimum(whole, _size(params["usual_distance"], 1)), whole)
    weight, released = auto.neighbour_weight / np.sqrt(channels), np.zeros(calm.shape[:2])
    for index, view in enumerate(views):
        if view.name == RHYTHM:  # a change of pace is the whole machine's
            yield view.name, auto.rhythm_weight * sizes[:, :, index].sum(-1) / channels
        else:
            yield view.name, (held := weight * _pooled(whole[:, :, index], channels))
            released += weight * _pooled(sizes[:, :, index], channels) - held
    yield RELEASED, released


def make_step(settings: Settings) -> Step:
    auto = settings.auto

    def init(params: Arrays) -> Arrays:
        by_term = dict.fromkeys(("slow", "quick"), np.zeros(params["usual_size"].shape))
        return by_term | {"relation": params["relation"], "distances": params["usual_distance"]}

    def parts_of(params: Arrays, state: Arrays, block: Block, terms: _Terms) -> list[_Part]:
        return [*_of_residuals(auto, params, state, block, terms), *_of_distances(settings, params, state, block)]

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        terms = _terms(auto, state := dict(state), block, params["channels"])
        parts = parts_of(params, state, block, terms)
        return state, block.replace(parts={name: level / params["alert_level"] for name, level in parts})

    def fit(block: Block) -> tuple[Arrays, Block]:
        is_scored = block.known.max(0) | ~block.known.max((0, 2))[:, None]
        params = {
            "channels": (channels := is_scored.sum(-1).astype(np.float32)),
            "weights": _weights(auto, block.views, channels),
            "usual_distance": robust.median(robust.sample(block.of_views(_is_distance))),
            "relation": np.zeros(is_scored.shape, np.float32),
        }
        terms = _terms(auto, params, block, channels)  # which leaves the last slow mean for the new rows
        params["usual_size"] = terms.bounded.mean(0)
        parts = parts_of(params, init(params), block, terms)
        usual, high, reach = robust.quantiles(np.sum([level for _, level in parts], axis=0), 0.5, 0.9, 0.99)
        margin = auto.restlessness * (reach - usual) + auto.margin / params["channels"] ** auto.margin_power
        params["alert_level"] = high + margin * robust.uncertainty(len(block.residual), auto.slow_span) ** 0.5
        params["usual_parts"] = np.median([level for _, level in parts], axis=1).T / params["alert_level"][:, None]
        return params, block.replace(parts={name: level / params["alert_level"] for name, level in parts})

    return Step(step, init=init, fit_transform=fit)
