"""The only code that reads labels. A metric that the labels leave undefined is None."""

from mtad_jax.metrics.arrays import evaluate
from mtad_jax.metrics.summary import Labels, Scored, evaluate_fleet

__all__ = ["Labels", "Scored", "evaluate", "evaluate_fleet"]
