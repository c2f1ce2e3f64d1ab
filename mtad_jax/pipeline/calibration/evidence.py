"""Pools each kind of evidence over the channels, and adds the kinds up to a score whose threshold is 1."""

from collections.abc import Iterator

import numpy as np

from mtad_jax.models.contract import View
from mtad_jax.pipeline import robust
from mtad_jax.pipeline.filters import ewma, run_lengths
from mtad_jax.pipeline.step import Block, Step
from mtad_jax.settings import Constants, Settings
from mtad_jax.support.trees import Arrays

FORECASTS, RHYTHM = "forecasts", "rhythm"

_Part = tuple[str, np.ndarray]  # a name, and its (time, entity) evidence


def _is_forecast(view: View) -> bool:
    return view.signed and view.floor is None


def _weight(view: View, views: tuple[View, ...], auto: Constants) -> float:
    """Of a signed view. Forecasts share theirs, and a model without relations leaves their weight to the levels."""
    if _is_forecast(view):
        return auto.forecast_weight / sum(map(_is_forecast, views))
    has_relations = any(other.signed and other.floor for other in views)
    return auto.relation_weight if view.floor else auto.level_weight + auto.relation_weight * (not has_relations)


def _pooled(sizes: np.ndarray, channels: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...c,...c->...", sizes, sizes) / channels)


def _size(standard: np.ndarray, knee: float) -> np.ndarray:
    return np.log1p(np.square(standard / np.float32(knee), dtype=np.float32))


def _of_residuals(auto: Constants, params: Arrays, state: Arrays, block: Block) -> Iterator[_Part]:
    """Running means of the residuals' pooled sizes. What is wild of a residual counts in its own row alone."""
    signed = [view for view in block.views if view.signed]
    sizes = _size(block.residual[:, :, [view.signed for view in block.views]], auto.knee)
    tame = np.minimum(sizes, _size(np.array(auto.wild), auto.knee))
    whole, bounded = (_pooled(part, params["channels"][:, None]) for part in (sizes, tame))
    usual = params.setdefault("usual_size", bounded.mean(0))
    slow = ewma(bounded - usual, auto.slow_span, state["slow"])
    quick = ewma(bounded - usual, auto.quick_span, state["quick"])
    state |= {"slow": slow[-1], "quick": quick[-1]}
    # A forecast soon follows a fault, so its errors are remembered for longer, while any are still coming.
    is_forecast = np.array([*map(_is_forecast, signed)])
    means = np.where(is_forecast, np.minimum(slow, auto.release * np.maximum(quick, 0)), quick)
    levels = np.maximum(usual + means + whole - bounded, 0) * [_weight(view, block.views, auto) for view in signed]
    yield FORECASTS, levels[..., is_forecast].sum(-1)
    yield from ((signed[index].name, levels[..., index]) for index in np.flatnonzero(~is_forecast).tolist())


def _of_distances(settings: Settings, params: Arrays, state: Arrays, block: Block) -> Iterator[_Part]:
    """A channel that is back from far away is no evidence, though the model's window still holds its fault."""
    auto, channels, window = settings.auto, params["channels"], settings.model.window
    if not (views := [view for view in block.views if not view.signed]):
        return
    level = ewma(block.residual[:, :, 0].clip(-auto.wild, auto.wild), auto.quick_span, state["level"])
    calm = run_lengths((np.abs(level) <= auto.far) & (np.abs(block.residual[:, :, 0]) < auto.wild), state["calm"])
    distances = block.residual[:, :, [not view.signed for view in block.views]]
    means = ewma(distances, auto.quick_span, state["distances"])
    state |= {"level": level[-1], "calm": np.minimum(calm[-1], window + 1), "distances": means[-1]}
    is_back = ((calm > 0) & (calm <= window))[:, :, None]
    sizes = _size(np.where(is_back, np.minimum(means, params["usual_distance"]), means), 1)
    for view, size in zip(views, np.moveaxis(sizes, 2, 0), strict=True):
        if view.name == RHYTHM:  # a change of pace is the whole machine's
            middle = robust.median(np.moveaxis(np.where(params["scored"], size, np.nan), -1, 0))
            yield view.name, auto.rhythm_weight * np.minimum(middle, _size(np.array(auto.wild), auto.knee))
        else:
            yield view.name, auto.neighbour_weight / channels * _pooled(size, channels)


def make_step(settings: Settings) -> Step:
    auto = settings.auto

    def parts_of(params: Arrays, state: Arrays, block: Block) -> list[_Part]:
        """It updates `state`."""
        return [*_of_residuals(auto, params, state, block), *_of_distances(settings, params, state, block)]

    def init(params: Arrays) -> Arrays:
        by_view, by_target = np.zeros(params["signed"].shape), np.zeros(params["scored"].shape)
        state = {"slow": by_view, "quick": by_view, "level": by_target}
        calm = np.full(by_target.shape, settings.model.window + 1, np.int32)
        return state | {"calm": calm, "distances": params["usual_distance"].astype(float)}

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        parts = parts_of(params, state := dict(state), block)
        return state, block._replace(parts={name: level / params["alert_level"] for name, level in parts})

    def fit(block: Block) -> tuple[Arrays, Block]:
        is_signed = np.array([view.signed for view in block.views])
        is_scored = block.known.max(0) | ~block.known.max((0, 2))[:, None]
        params = {
            "signed": np.tile(np.flatnonzero(is_signed), (len(block.position), 1)),
            "scored": is_scored,
            "channels": is_scored.sum(-1).astype(np.float32),
            "usual_distance": robust.median(robust.sample(block.residual)[:, :, ~is_signed]),
        }
        parts = parts_of(params, init(params), block)
        usual, high, reach = robust.quantiles(np.sum([level for _, level in parts], axis=0), 0.5, 0.9, 0.99)
        margin = auto.restlessness * (reach - usual) + auto.margin / params["channels"] ** auto.margin_power
        params["alert_level"] = high + margin * robust.uncertainty(len(block.residual), auto.slow_span) ** 0.5
        params["usual_parts"] = np.median([level for _, level in parts], axis=1).T / params["alert_level"][:, None]
        return params, block._replace(parts={name: level / params["alert_level"] for name, level in parts})

    return Step(step, init=init, fit_transform=fit)
