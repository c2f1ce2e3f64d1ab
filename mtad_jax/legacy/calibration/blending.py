"""Adds the evidence up to a score.

Each level is measured in spreads above its median on held-out rows, a spread being the way to its 99th percentile.
Each counts by a logarithm, so that several mild signs outweigh a single strong one. Evidence without a spread
runs from 0 to 1, and lifts the score to its weight above the usual one, if the rest hasn't.
"""

import numpy as np

from mtad_jax.legacy.calibration.effective_samples import uncertainty_factor
from mtad_jax.legacy.calibration.evidence import level_quantiles, shared_out, stacked_levels
from mtad_jax.pipeline.step import Block, Step
from mtad_jax.settings import Settings
from mtad_jax.support.trees import Arrays

_ALONE = 2.5  # the weight of the forecasts where no view compares rows with training's, as in the networks
_FEW_ROWS, _FEW_ROWS_GAIN, _ROWS_A_TARGET = 400, 4.0, 5


def _lead_weight(block: Block) -> np.ndarray:
    """Few rows are little to compare with, so the forecasts then count for more, unless the channels wander too."""
    rows, entities, _, targets = block.residual.shape
    if not any(evidence.view.floor for evidence in block.evidence):
        return np.full(entities, _ALONE)
    wandering = np.median(uncertainty_factor(block.levels), axis=-1) if block.levels.size else np.ones(entities)
    learnt = 1 / (1 + (_ROWS_A_TARGET * targets / rows) ** 2)  # few rows for each target make a poor forecast too
    return 1 + _FEW_ROWS_GAIN * learnt * (min(_FEW_ROWS / rows, 1) / wandering.astype(float)) ** 2


def _heaviest(targets: int) -> float:
    """The lead's weight beyond which healthy rows cross the threshold's margin, so that the rest must shrink instead.

    Fewer targets are smoothed over more rows, which leaves fewer samples to tell their spread from.
    """
    return min(max(2 * targets ** (1 / 3), _ALONE), 4)


def _is_scaled(block: Block) -> list[bool]:
    return [isinstance(evidence.least_spread, np.ndarray) or evidence.least_spread > 0 for evidence in block.evidence]


def _parts(params: Arrays, block: Block) -> np.ndarray:
    """(time, entity, evidence)."""
    spread, views = params["level_spread"], [evidence.view for evidence in block.evidence]
    spreads = (stacked_levels(block) - params["usual_level"]) / (spread + (spread == 0))
    onset, most, weight = np.array([(view.onset, view.most, view.weight) for view in views]).T
    parts, lead = (
        weight * _is_scaled(block) * np.log1p(np.minimum(np.maximum(spreads - onset, 0), most)),
        spreads[..., 0],
    )
    parts[..., 0] = params["lead_weight"] * (np.exp(np.minimum(lead, 0)) + np.arcsinh(np.maximum(lead, 0)))
    return parts / np.maximum(params["lead_weight"] / _heaviest(block.residual.shape[-1]), 1)[:, None]


def make_step(settings: Settings) -> Step:
    def fit(block: Block) -> Arrays:
        usual, high, least = level_quantiles(block)
        params = {"usual_level": usual, "level_spread": high - usual + least, "lead_weight": _lead_weight(block)}
        return params | {"usual_score": np.median(_parts(params, block).sum(-1), axis=0)}

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        parts, reblamed = _parts(params, block), []
        # Some channel is always new to a view that compares rows with training's. One that also surprises is to blame.
        surprise = np.square(1 + block.evidence[0].blame)
        for index, (evidence, is_scaled) in enumerate(zip(block.evidence, _is_scaled(block), strict=True)):
            if not is_scaled:
                lacking = params["usual_score"] + evidence.view.weight - parts.sum(-1)
                parts[..., index] = evidence.level * np.maximum(lacking, 0)
            reblamed.append(evidence._replace(blame=evidence.blame * surprise) if evidence.view.floor else evidence)
        return state, shared_out(block.replace(evidence=tuple(reblamed)), list(parts.transpose(2, 0, 1)))

    return Step(step, fit)
