"""What has lasted: the means of the latest blocks of rows, of which a majority spans the patience."""

from collections.abc import Iterator

import numpy as np

from mtad_jax.pipeline.filters import blocks
from mtad_jax.pipeline.step import Block
from mtad_jax.settings import Settings
from mtad_jax.support.trees import Arrays


def patience_rows(settings: Settings, interval: np.ndarray) -> np.ndarray:
    """For how many rows a change must last to be the new normal. `interval` is NaN for rows without times."""
    auto = settings.auto
    if settings.threshold.patience is not None:
        return np.full(np.shape(interval), settings.threshold.patience)
    return np.maximum(np.fmin(auto.patience_seconds / interval, auto.patience_rows), auto.patience_least).astype(int)


def block_rows(block: Block, settings: Settings) -> np.ndarray:
    """For each entity. A change may begin late in its first block."""
    return -(-patience_rows(settings, block.interval[0]) // (settings.auto.blocks - 1))


def patience_blocks(block: Block, settings: Settings) -> Iterator[tuple[slice, np.ndarray]]:
    """Pieces of the rows, each with the entities whose block it ends."""
    return blocks(block.position, len(block.interval), block_rows(block, settings))


def initial(shape: tuple[int, ...], settings: Settings) -> Arrays:
    """For values of an (entity, ...) shape, as if they had always been 0."""
    means = np.zeros((shape[0], 2 * settings.auto.blocks - 1, *shape[1:]), np.float32)
    return {"means": means, "sum": np.zeros(shape), "count": np.zeros(shape, np.int32)}


def added(state: Arrays, values: np.ndarray, known: np.ndarray, ended: np.ndarray) -> Arrays:
    """With those rows, which end the blocks of the `ended` entities. A block without readings is passed over."""
    total, count, means = (
        state["sum"] + (values if known.all() else values * known).sum(0, dtype=float),
        state["count"] + known.sum(0, np.int32),
        state["means"],
    )
    if ended.any():
        closed = ended.reshape(-1, *[1] * (total.ndim - 1))
        latest = (total / np.maximum(count, 1)).astype(np.float32)[:, None]
        means = np.where((closed & (count > 0))[:, None], np.concatenate([means[:, 1:], latest], axis=1), means)
        total, count = total * ~closed, count * ~closed
    return {"means": means, "sum": total, "count": count}


def median(means: np.ndarray) -> np.ndarray:
    return np.sort(means, axis=1)[:, means.shape[1] // 2]


def line(means: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Through (cell, block) means: its value at the last block's end, its rise per block, and the scatter it leaves.

    That last is a share of the scatter about the median. All are medians, so a few odd blocks change nothing.

    >>> [part.tolist() for part in line(np.array([[2.0, 4, 6, 8, 10, 12, -50]]))]
    [[15.0], [2.0], [0.0]]
    """
    half = means.shape[1] // 2
    slope = np.median(means[:, half:] - means[:, :-half], axis=1) / half
    ends = means + slope[:, None] * (np.arange(means.shape[1], 0, -1) - 0.5)
    left, whole = (median(np.abs(one - median(one)[:, None])) for one in (ends, means))
    return median(ends), slope, np.divide(left, whole, out=np.ones_like(left), where=whole > 0)
