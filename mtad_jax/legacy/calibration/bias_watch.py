"""Adds evidence of small errors in the leading view that keep their sign."""

import numpy as np

from mtad_jax.legacy.calibration.evidence import root_mean_square
from mtad_jax.models.contract import View
from mtad_jax.pipeline.filters import ewma
from mtad_jax.pipeline.step import Block, Evidence, Step
from mtad_jax.settings import Settings
from mtad_jax.support.trees import Arrays

_VIEW = View("bias", weight=0.3, onset=0.99)
_SPAN = 20
_LEAST_SPREAD = 0.05 / np.sqrt(_SPAN)


def make_step(settings: Settings) -> Step | None:
    def init(params: Arrays) -> Arrays:
        return {"bias": np.zeros((len(params["member"]), settings.model.outputs))}

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        # Clipped, so that large errors count for no more than small ones.
        bias = ewma(np.clip(block.residual[:, :, 0], -1, 1), _SPAN, state["bias"])
        added = Evidence(_VIEW, root_mean_square(bias), bias**2, _LEAST_SPREAD)
        return {"bias": bias[-1]}, block.replace(evidence=(*block.evidence, added))

    return Step(step, init=init) if settings.scoring.watch_bias else None
