"""A reading that was filled in is no evidence."""

from mtad_jax.pipeline.step import Block, Step
from mtad_jax.settings import Settings
from mtad_jax.support.trees import Arrays


def make_step(settings: Settings) -> Step:
    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        return state, block if block.known.all() else block.replace(residual=block.residual * block.known[:, :, None])

    return Step(step)
