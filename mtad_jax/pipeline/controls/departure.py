"""How far each reading is from its expected value, in terms that the steps of every format have."""

import numpy as np

from mtad_jax.pipeline.preprocessing.scaling import Scaler, expanded
from mtad_jax.pipeline.step import Block
from mtad_jax.support.trees import Arrays

USUAL_SPREADS = 2.6  # from the middle of the usual range to its ends, for normal noise


def usual_scale(scaler: Scaler, mean: np.ndarray, usual: np.ndarray, floor: float) -> Arrays:
    """The scaled expected value, and the spread below it and above it. Format 1 knows no `mean`."""
    middle = mean if mean.size else scaler.median
    below, above = np.maximum(np.abs(usual - middle) / scaler.span / USUAL_SPREADS, floor)
    return {"middle": (middle - scaler.low) / scaler.span, "below": below, "above": above, "span": scaler.span}


def departure(params: Arrays, block: Block) -> tuple[np.ndarray, np.ndarray]:
    """In training ranges, and in spreads."""
    away = expanded(block.scaled) - params["middle"]
    return away, away / np.where(away > 0, params["above"], params["below"])
