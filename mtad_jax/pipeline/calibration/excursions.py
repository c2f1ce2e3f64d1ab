"""Counts the rows since each channel was last far away, so that later steps can forget a fault that has ended."""

import numpy as np

from mtad_jax.pipeline.filters import clipped, ewma, run_lengths
from mtad_jax.pipeline.step import Block, Step
from mtad_jax.settings import Settings
from mtad_jax.support.trees import Arrays

_LONG_AGO = 2**30  # rows


def make_step(settings: Settings) -> Step:
    auto = settings.auto

    def init(params: Arrays) -> Arrays:
        shape = len(params["member"]), settings.model.outputs
        return {"level": np.zeros(shape, np.float32), "calm": np.full(shape, _LONG_AGO, np.int32)}

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        tame = clipped(block.lasting[:, :, 0], auto.wild)
        level = ewma(tame, auto.quick_span, state["level"], np.float32)
        calm = run_lengths((np.abs(level) <= auto.far) & (np.abs(tame) < auto.wild), state["calm"])
        calm = np.minimum(calm, _LONG_AGO)
        return {"level": level[-1], "calm": calm[-1]}, block.replace(calm=calm)

    return Step(step, init=init)
