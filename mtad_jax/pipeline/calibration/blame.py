"""Shares the score among the channels, by how much each has lately surprised its forecast, and how far out it is."""

import numpy as np

from mtad_jax.models.contract import View
from mtad_jax.pipeline import robust
from mtad_jax.pipeline.filters import clipped, ewma
from mtad_jax.pipeline.step import Block, Step
from mtad_jax.settings import Settings
from mtad_jax.support.trees import Arrays


def _is_lasting(view: View) -> bool:
    return view.floor is not None or not view.signed


def make_step(settings: Settings) -> Step:
    auto = settings.auto

    def init(params: Arrays) -> Arrays:
        return {"surprise": np.zeros(params["unit"].shape)}

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        # Of the forecasts only the first counts, because one from all channels spreads a fault over the others.
        errors = np.minimum(np.abs(block.residual[:, :, 1]) / params["unit"], auto.wild**2)
        surprise = ewma(np.square(errors), auto.slow_span / 2, state["surprise"])
        lasting = clipped(block.of_views(_is_lasting), 1e6)
        blame = surprise.astype(np.float32) + np.einsum("tevc,tevc->tec", lasting, lasting) / np.float32(auto.knee**2)
        # What noise explains counts for little, or a thousand healthy channels would take most of the share.
        blame = np.maximum(blame - np.float32(auto.knee**2), np.float32(auto.tail) * blame) + np.float32(1e-12)
        score = sum(block.parts.values())
        contribution = blame * (score / blame.sum(-1)).astype(np.float32)[..., None]
        return {"surprise": surprise[-1]}, block.replace(contribution=contribution)

    def fit(block: Block) -> Arrays:
        """A quiet channel that moves is to blame, even if its floor keeps it from raising the alert."""
        return {"unit": np.minimum(robust.spread(block.residual[:, :, 1], auto.tail) + np.float32(auto.least_ratio), 1)}

    return Step(step, fit, init)
