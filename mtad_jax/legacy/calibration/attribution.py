"""Notes each target's share of the error. It comes before whitening, which smears a fault over related channels."""

import numpy as np

from mtad_jax.pipeline.filters import ewma
from mtad_jax.pipeline.step import Block, Step
from mtad_jax.settings import Settings
from mtad_jax.support.trees import Arrays

_FLOOR = 0.1  # of the noise floor: a quiet channel that moves is to blame, even if it alone raises no alert
# By `scoring.stages`. A forecast soon follows a lasting fault, so blame remembers its onset as long as the score does.
_SPANS = {"blended": 16, "forecasts": 5}


def make_step(settings: Settings) -> Step:
    def fit(block: Block) -> Arrays:
        return {"blame_scale": (block.residual**2).mean(0) + (_FLOOR * settings.scoring.noise_floor) ** 2}

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        blame = ewma(block.residual**2 / params["blame_scale"], _SPANS[settings.scoring.stages], state["blame"])
        return {"blame": blame[-1]}, block.replace(blame=blame)

    return Step(step, fit, lambda params: {"blame": np.zeros(params["blame_scale"].shape)})
