"""Turns all the forecasts' errors into the leading evidence: their size over the targets, smoothed."""

import numpy as np

from mtad_jax.legacy.calibration.evidence import LEAST_SPREAD, root_mean_square, smoothed
from mtad_jax.models.contract import View
from mtad_jax.pipeline.step import Block, Evidence, Step
from mtad_jax.settings import Settings
from mtad_jax.support.trees import Arrays

_VIEW = View("forecasts")


def _sizes(residual: np.ndarray) -> np.ndarray:
    """Between the mean size, which many small errors move, and the root mean square, which one large one does."""
    return (root_mean_square(residual) + np.abs(residual).mean(-1)).mean(-1) / 2


def make_step(settings: Settings) -> Step:
    def fit(block: Block) -> Arrays:
        usual, (rows, _, _, targets) = np.median(_sizes(block.residual), axis=0), block.residual.shape
        # With few rows for each channel, the final model's errors differ from those of the held-out ones.
        return {"usual_error": usual, "least_error_spread": LEAST_SPREAD + usual * min(targets / rows, 1) / 2}

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        before, targets = (state["error"], state["recent_error"]), block.residual.shape[-1]
        level, (slow, quick) = smoothed(_sizes(block.residual), before, settings.scoring, targets)
        # The first view alone blames, because a forecast from all channels spreads one's fault over the others.
        lead = Evidence(_VIEW, level, block.blame[:, :, 0], params["least_error_spread"])
        return {"error": slow, "recent_error": quick}, block.replace(evidence=(lead, *block.evidence))

    return Step(step, fit, lambda params: dict.fromkeys(("error", "recent_error"), params["usual_error"]))
