"""Turns each view into evidence: its root mean square over the targets, smoothed."""

import numpy as np

from mtad_jax.legacy.calibration.evidence import LEAST_SPREAD, level_quantiles, root_mean_square, smoothed
from mtad_jax.pipeline.step import Block, Evidence, Step
from mtad_jax.settings import Settings
from mtad_jax.support.trees import Arrays

_ADDED_VIEW_SPAN = 20


def make_step(settings: Settings) -> Step:
    def init(params: Arrays) -> Arrays:
        """Each level starts from its median. Format 1 has one more than there are views, which isn't read."""
        return dict.fromkeys(("level", "recent"), params["usual"])

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        norms, added, slow, quick = root_mean_square(block.residual), [], state["level"].copy(), state["recent"].copy()
        for index, view in enumerate(block.views):
            before, span = (slow[:, index], quick[:, index]), _ADDED_VIEW_SPAN if index else None
            level, last = smoothed(norms[..., index], before, settings.scoring, block.residual.shape[-1], span)
            slow[:, index], quick[:, index] = last
            added.append(Evidence(view, level, block.blame[:, :, index], LEAST_SPREAD))
        return {"level": slow, "recent": quick}, block.replace(evidence=(*block.evidence, *added))

    def fit(block: Block) -> tuple[Arrays, Block]:
        params = {"usual": np.median(root_mean_square(block.residual), axis=0)}
        block = step(params, init(params), block)[1]
        return {"usual": level_quantiles(block)[0]}, block

    return Step(step, init=init, fit_transform=fit)
