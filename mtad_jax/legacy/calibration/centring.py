"""Takes out each residual's mean on held-out rows."""

import numpy as np

from mtad_jax.pipeline.step import Block, Step
from mtad_jax.settings import Settings
from mtad_jax.support.trees import Arrays


def make_step(settings: Settings) -> Step:
    def fit(block: Block) -> Arrays:
        signed = np.array([view.signed for view in block.views])
        return {"centre": block.residual.mean(0, dtype=float) * signed[:, None]}

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        return state, block.replace(residual=block.residual - params["centre"])

    return Step(step, fit)
