"""A text or few-valued column takes a value that training never showed."""

import numpy as np

from mtad_jax.pipeline.conditions.interface import Occurrence, condition
from mtad_jax.pipeline.stacking import stack
from mtad_jax.pipeline.step import Block, Step
from mtad_jax.settings import Settings
from mtad_jax.support.trees import Arrays
from mtad_jax.support.wording import spoken

_MOST_NUMBERS, _MOST_TEXTS = 6, 32
_LEAST_SHARE = 0.02  # of the rows, for each number beyond two: rare ones tell of a count, whose next may come any day


def _few_values(column: np.ndarray, is_text: int) -> np.ndarray:
    known = column[np.isfinite(column)]
    if len(np.unique(known[:200])) > (_MOST_TEXTS if is_text else _MOST_NUMBERS):
        return known[:0]
    values, counts = np.unique(known, return_counts=True)
    if is_text:
        return values if len(values) <= _MOST_TEXTS else values[:0]
    is_state = len(values) <= _MOST_NUMBERS and (values % 1 == 0).all()
    return values if is_state and (len(values) == 1 or (counts >= _LEAST_SHARE * len(known)).all()) else values[:0]


def _learn(values: np.ndarray, texts: np.ndarray) -> Arrays:
    """The columns that have few values, and those values, padded with NaN."""
    few = [_few_values(column, is_text) for is_text, table in enumerate((values, texts)) for column in table.T]
    columns = [column for column, seen in enumerate(few) if len(seen)]
    return {"columns": np.array(columns, int), "values": stack([{"": seen} for seen in few])[""][columns]}


def _fit(block: Block) -> Arrays:
    values, texts = np.where(block.mask, block.values, np.nan), np.where(block.usable[..., None], block.texts, np.nan)
    return stack([*map(_learn, values.swapaxes(0, 1), texts.swapaxes(0, 1))], unpadded=None)


def _lasted(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, np.ndarray]:
    found = np.zeros((*block.seconds.shape, block.values.shape[2] + block.texts.shape[2]), np.int8)
    entity, slot = np.nonzero((params["columns"] >= 0) & (params["columns"] < found.shape[2]))
    if len(entity):
        cells = (slice(None), entity, params["columns"][entity, slot])
        watched = np.concatenate([np.where(block.mask, block.values, np.nan), block.texts], axis=2)[cells]
        unseen = np.isfinite(watched)
        for seen in params["values"][entity, slot].T:
            unseen &= watched != seen
        found[cells] = unseen
    return state, found


def make_step(settings: Settings) -> Step:
    return condition("new-value", _fit, _lasted)


def describe(found: Occurrence) -> str:
    texts = dict.fromkeys(repr(text) for text in found.values if isinstance(text, str))
    value = spoken([*texts]) if found.values.dtype == object else found.last_value
    return f"{found.who} was {value}, which training never showed."
