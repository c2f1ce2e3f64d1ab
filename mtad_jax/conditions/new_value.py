"""A text or few-valued column takes a value that training never showed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from mtad_jax.conditions.interface import Condition, Sight

_MOST_NUMBERS, _MOST_TEXTS = 6, 32
_LEAST_SHARE = 0.02  # of the rows, for each number beyond two: rare ones tell of a count, whose next may come any day


def _few_values(column: np.ndarray, is_text: bool) -> np.ndarray:
    known = column[np.isfinite(column)]
    if len(np.unique(known[:200])) > (_MOST_TEXTS if is_text else _MOST_NUMBERS):
        return known[:0]
    values, counts = np.unique(known, return_counts=True)
    if is_text:
        return values if len(values) <= _MOST_TEXTS else values[:0]
    is_state = len(values) <= _MOST_NUMBERS and (values % 1 == 0).all()
    return values if is_state and (len(values) == 1 or (counts >= _LEAST_SHARE * len(known)).all()) else values[:0]


@dataclass
class NewValue(Condition):
    kind = "new-value"
    columns: np.ndarray
    values: np.ndarray  # (one of `columns`, value), padded with NaN

    @classmethod
    def fit(cls, training: Sight) -> Self:
        few = [
            _few_values(one, is_text)
            for is_text in (False, True)
            for one in (training.values, training.texts)[is_text].T
        ]
        columns = np.array([column for column, values in enumerate(few) if len(values)], int)
        table = np.full((len(columns), max(map(len, few))), np.nan)
        for row, column in zip(table, columns, strict=True):
            row[: len(few[column])] = few[column]
        return cls(columns, table)

    def step(self, sight: Sight) -> np.ndarray:
        both = np.hstack([sight.values, sight.texts])
        found, present = np.zeros(both.shape, np.int8), self.columns < both.shape[1]
        watched = both[:, self.columns[present]]
        unseen = np.isfinite(watched)
        for values in self.values[present].T:
            unseen &= watched != values
        found[:, self.columns[present]] = unseen
        return found

    @cached_property
    def _padded(self) -> np.ndarray:
        return np.pad(self.values, ((0, 0), (0, _MOST_TEXTS - self.values.shape[1])), constant_values=np.nan)

    @classmethod
    def step_each(cls, conditions: Sequence[Self], tick: Sight) -> np.ndarray:
        both, counts = np.hstack([tick.values, tick.texts]), [len(one.columns) for one in conditions]
        found = np.zeros(both.shape, np.int8)
        if watching := [one for one, count in zip(conditions, counts, strict=True) if count]:
            rows, columns = np.repeat(np.arange(len(both)), counts), np.concatenate([one.columns for one in watching])
            present, values = columns < both.shape[1], np.concatenate([one._padded for one in watching])
            watched = both[cells := (rows[present], columns[present])]
            found[cells] = np.isfinite(watched) & (watched[:, None] != values[present]).all(1)
        return found
