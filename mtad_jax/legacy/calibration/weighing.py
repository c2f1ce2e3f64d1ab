"""Adds the evidence up to a score. The first leads, and each other adds to it once it passes its onset."""

import numpy as np

from mtad_jax.legacy.calibration.evidence import level_quantiles, shared_out
from mtad_jax.pipeline.step import Block, Step
from mtad_jax.settings import Settings
from mtad_jax.support.trees import Arrays


def make_step(settings: Settings) -> Step:
    def fit(block: Block) -> Arrays:
        levels = (np.quantile(level, np.clip(view.onset, 0, 1), axis=0) for view, level, _, _ in block.evidence)
        onset = np.stack([*levels], -1)
        usual, high, least = level_quantiles(block)
        return {"onset": onset, "spread": np.maximum(high, onset) - usual + least}

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        (lead, *others), onsets, spreads = block.evidence, params["onset"].T, params["spread"].T
        parts = [lead.level / spreads[0]]
        for evidence, onset, spread in zip(others, onsets[1:], spreads[1:], strict=False):
            parts.append(evidence.view.weight * np.log1p(np.maximum(evidence.level - onset, 0) / spread))
        return state, shared_out(block, parts)

    return Step(step, fit)
