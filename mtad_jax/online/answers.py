"""The fields that `detect`, a stream and the service give for each row."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl

from mtad_jax.online.events import BETWEEN_LABELS, UNKNOWN_ENTITY, severity
from mtad_jax.support.trees import Arrays

TOP_CHANNELS = 3
_EMPTY_LIST = pl.Series([[]], dtype=pl.List(pl.String))


def top_channels(contribution: np.ndarray) -> np.ndarray:
    return np.argsort(-contribution, axis=1, kind="stable")[:, :TOP_CHANNELS]


def _only_where(lists: pl.Series, chosen: np.ndarray) -> pl.Series:
    """The lists in the chosen rows, and empty ones in the others. Polars would be slow to take Python's lists."""
    return lists if chosen.all() else _EMPTY_LIST.clone().append(lists).gather(chosen.cumsum() * chosen)


class Answers(NamedTuple):
    """One item for each row. One of an unknown entity has NaN for a score."""

    score: np.ndarray
    threshold: np.ndarray
    is_anomaly: np.ndarray
    top: np.ndarray  # (row, rank), among the targets
    conditions: np.ndarray  # as `labels_by_row` gives them

    @classmethod
    def of(cls, rows: Any, conditions: np.ndarray) -> Self:
        """`rows` has the fields of `Rows`."""
        return cls(rows.score, rows.threshold, rows.is_anomaly, top_channels(rows.contribution).copy(), conditions)

    @classmethod
    def of_unknown_entity(cls, alert_on: Sequence[str], targets: int) -> Self:
        nothing, top = np.array([math.nan]), np.zeros((1, min(targets, TOP_CHANNELS)), int)
        return cls(nothing, nothing, np.array([UNKNOWN_ENTITY in alert_on]), top, np.array([UNKNOWN_ENTITY], object))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return parts[0] if len(parts) == 1 else cls._make(map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: Any) -> Self:
        return type(self)._make(part[rows] for part in self)

    def _numbers(self) -> Arrays:
        numbers = {"score": self.score, "threshold": self.threshold, "is_anomaly": self.is_anomaly.astype(np.int8)}
        return numbers | {"severity": severity(self.score, self.threshold)}

    def as_dicts(self, targets: Sequence[str]) -> list[dict[str, Any]]:
        columns: dict[str, list] = {
            name: [None if math.isnan(number) else number for number in part.tolist()]
            for name, part in self._numbers().items()
        }
        ranked = zip(self.top.tolist(), columns["score"], strict=True)
        columns["top_channels"] = [[targets[index] for index in top if score is not None] for top, score in ranked]
        columns["conditions"] = [labels.split(BETWEEN_LABELS) if labels else [] for labels in self.conditions]
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def as_columns(self, targets: Sequence[str]) -> dict[str, pl.Series]:
        numbers = {name: pl.Series(part, nan_to_null=True) for name, part in self._numbers().items()}
        scored, labelled = ~np.isnan(self.score), self.conditions != ""
        names = pl.Series(np.array(targets, object)[self.top[scored].ravel()].tolist(), dtype=pl.String)
        top, conditions = (
            names.reshape((-1, self.top.shape[1])).cast(_EMPTY_LIST.dtype),
            _EMPTY_LIST.new_from_index(0, len(scored)),
        )
        if labelled.any():
            conditions = _only_where(pl.Series(self.conditions[labelled].tolist()).str.split(BETWEEN_LABELS), labelled)
        return numbers | {"top_channels": _only_where(top, scored), "conditions": conditions}
