"""Turns the views that compare rows with training's into evidence, and leaves only the forecasts' errors."""

import numpy as np

from mtad_jax.legacy.calibration.effective_samples import uncertainty_factor
from mtad_jax.legacy.calibration.evidence import LEAST_SPREAD
from mtad_jax.models.contract import View
from mtad_jax.pipeline.filters import ewma, recent_median, recent_median_state
from mtad_jax.pipeline.step import Block, Evidence, Step
from mtad_jax.settings import Settings
from mtad_jax.support.trees import Arrays

_SPAN = 6
_HIGH = 0.95
_RARE, _RARE_SCALES = 0.998, 2.0  # what one row in 500 shows counts for no more scales than this
_NEW_NORMAL = 1.5  # times a channel's recent distance, which becomes its scale if that is more than training's


def _split(block: Block) -> tuple[list[View], np.ndarray, Block]:
    """The views that compare rows with training's, their residuals, and the block without them."""
    is_novel = np.array([view.floor is not None for view in block.views])
    others = tuple(view for view in block.views if view.floor is None)
    novel = [view for view in block.views if view.floor is not None]
    rest = block.replace(residual=block.residual.compress(~is_novel, -2), views=others)
    return novel, block.residual.compress(is_novel, -2), rest


def make_step(settings: Settings) -> Step:
    def init(params: Arrays) -> Arrays:
        return {"novelty": params["novelty_usual"]} | recent_median_state(params["novelty_usual"])

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        views, residual, rest = _split(block)
        scale, sizes = params["novelty_scale"], np.abs(residual)
        means = ewma(sizes, _SPAN, state["novelty"])
        if settings.scoring.follow_levels:  # distances to windows stay as they are, because long faults show in them
            state, medians = recent_median(state, sizes, block.position)
            scale = np.maximum(scale, np.array([[_NEW_NORMAL * view.signed] for view in views]) * medians)
        squares = (means / scale).transpose(2, 0, 1, 3)
        squares *= squares
        added = map(Evidence, views, np.sqrt(squares.mean(-1)), squares, [LEAST_SPREAD] * len(views))
        return state | {"novelty": means[-1]}, rest.replace(evidence=(*block.evidence, *added))

    def fit(block: Block) -> tuple[Arrays, Block]:
        views, residual, _ = _split(block)
        if not views:
            return {}, block
        means = ewma(sizes := np.abs(residual), _SPAN, np.median(sizes[:1000], axis=0))
        usual, high, rare = np.quantile(means[:: 1 + len(means) // 5000], [0.5, _HIGH, _RARE], axis=0)
        scale = np.maximum(high, rare / _RARE_SCALES) + np.array([[view.floor] for view in views])
        params = {"novelty_scale": scale, "novelty_usual": usual}
        widening = np.where([[view.signed] for view in views], uncertainty_factor(residual), 1)
        return params | {"novelty_scale": scale * widening}, step(params, init(params), block)[1]

    return Step(step, init=init, fit_transform=fit)
