"""Takes a channel's share out of the score while it goes the way that doesn't matter, or changes too little.

It follows the threshold's step, or a threshold that moves would sink to the discounted scores.
"""

from collections.abc import Sequence

import numpy as np

from mtad_jax.pipeline.step import Block, Step
from mtad_jax.settings import Settings
from mtad_jax.support.trees import Arrays


def with_contribution(block: Block, contribution: np.ndarray) -> Block:
    """The parts of the score keep their proportions."""
    before, block = block.score, block.replace(contribution=contribution.astype(np.float32))
    factor = np.divide(block.score, before, out=np.ones_like(before), where=before > 0)
    return block.replace(parts={name: part * factor for name, part in block.parts.items()})


def make_step(settings: Settings, channels: Sequence[str]) -> Step | None:
    targets = list(settings.model.target_indices)

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        is_near = np.abs(block.readings[..., targets] - block.expected) < block.least_error[..., targets]
        weight = block.weight.copy()
        weight[..., targets] *= ~is_near
        return state, with_contribution(block.replace(weight=weight), block.contribution * weight[..., targets])

    return Step(step) if settings.alerts.discounts_evidence else None
