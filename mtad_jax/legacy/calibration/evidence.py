"""What the calibration steps share."""

from collections.abc import Sequence

import numpy as np

from mtad_jax.pipeline.filters import ewma
from mtad_jax.pipeline.step import Block
from mtad_jax.settings import ScoringConfig

LEAST_SPREAD = 0.05
_RECENT_SHARE = 0.3  # of the span


def root_mean_square(values: np.ndarray) -> np.ndarray:
    return np.sqrt((values * values).sum(-1) / values.shape[-1])


def where_signed(block: Block, changed: np.ndarray) -> Block:
    """With `changed` as the residual, except in the views that hold distances."""
    signed = np.array([view.signed for view in block.views])
    return block.replace(residual=np.where(signed[:, None], changed, block.residual))


def smoothed(
    sizes: np.ndarray, before: Sequence[np.ndarray], config: ScoringConfig, targets: int, span: float | None = None
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The running mean of errors' sizes, and the last of a slow and a quick mean, which went on from `before`."""
    span = config.span or span or max(16, 60 / np.sqrt(targets))
    slow, quick = ewma(sizes, span, before[0]), ewma(sizes, max(_RECENT_SHARE * span, 1), before[1])
    # A mean alone keeps an alert up long after its fault has ended. With fewer targets the quick one is noisier.
    return np.minimum(slow, (1 + targets**-0.5) * quick) if config.quick_release else slow, [slow[-1], quick[-1]]


def stacked_levels(block: Block) -> np.ndarray:
    return np.array([evidence.level for evidence in block.evidence]).transpose(1, 2, 0)


def level_quantiles(block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each (entity, evidence): its median, its 99th percentile, and its least spread."""
    usual, high = np.quantile(stacked_levels(block), [0.5, 0.99], axis=0)
    return (
        usual,
        high,
        np.stack([np.broadcast_to(evidence.least_spread, len(usual)) for evidence in block.evidence], -1),
    )


def shared_out(block: Block, parts: Sequence[np.ndarray]) -> Block:
    """With each evidence's part of the score dealt to the targets by their blame."""
    contribution = np.zeros(block.evidence[0].blame.shape)
    for evidence, part in zip(block.evidence, parts, strict=True):
        blame = evidence.blame + 1e-12
        contribution += blame * (part / blame.sum(-1))[..., None]
    names = (evidence.view.name for evidence in block.evidence)
    return block.replace(contribution=contribution, parts=dict(zip(names, parts, strict=True)))
