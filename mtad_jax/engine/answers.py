"""What a stream says of each row, and what it remembers of an entity's last."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl

from mtad_jax.scoring.diagnosis import TOP_CHANNELS, severity, top_channels
from mtad_jax.support.trees import Arrays

_BETWEEN, _EMPTY_LIST = "\0", pl.Series([[]], dtype=pl.List(pl.String))
_SAVED = ("score", "threshold", "is_anomaly", "top")


def _lists(rows: Sequence[Sequence[str]]) -> pl.Series:
    """Polars is slow to take Python's lists, and quick to split text."""
    if not any(rows):
        return _EMPTY_LIST.new_from_index(0, len(rows))
    filled = np.array(list(map(bool, rows)))
    lists = pl.Series([_BETWEEN.join(row) for row in rows if row], dtype=pl.String).str.split(_BETWEEN)
    return _EMPTY_LIST.clone().append(lists).gather(filled.cumsum() * filled)


class Answers(NamedTuple):
    """One item for each row. One of an unknown entity has NaN for a score."""

    score: np.ndarray
    threshold: np.ndarray
    is_anomaly: np.ndarray
    top: np.ndarray  # (row, rank), among the targets
    conditions: Sequence[Sequence[str]]

    @classmethod
    def of(cls, rows: Any, conditions: Mapping[int, Sequence[str]]) -> Self:
        """`rows` has the fields of `Rows`, and `conditions` the labels of the rows that have any."""
        labels = list(map(conditions.get, range(len(rows.score)), itertools.repeat(())))
        return cls(rows.score, rows.threshold, rows.is_anomaly, top_channels(rows.contribution), labels)

    @classmethod
    def of_unknown_entity(cls, alert_on: Sequence[str], targets: int) -> Self:
        nothing, top = np.array([math.nan]), np.zeros((1, min(targets, TOP_CHANNELS)), int)
        return cls(nothing, nothing, np.array(["unknown-entity" in alert_on]), top, [("unknown-entity",)])

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        *arrays, conditions = zip(*parts, strict=True)
        return cls._make([*map(np.concatenate, arrays), list(itertools.chain(*conditions))])

    def take(self, rows: list[int]) -> Self:
        chosen = np.array(rows, int)
        return type(self)._make([*(part[chosen] for part in self[:-1]), [self.conditions[row] for row in rows]])

    def _numbers(self) -> Arrays:
        numbers = {"score": self.score, "threshold": self.threshold, "is_anomaly": self.is_anomaly.astype(np.int8)}
        return numbers | {"severity": severity(self.score, self.threshold)}

    def _top_channels(self, targets: Sequence[str]) -> list[list[str]]:
        names = np.array(targets, object)[self.top].tolist()
        for row in np.flatnonzero(np.isnan(self.score)):
            names[row] = []
        return names

    def as_dicts(self, targets: Sequence[str]) -> list[dict[str, Any]]:
        """`detect`'s fields."""
        numbers = self._numbers().items()
        columns: dict[str, list] = {
            name: [None if math.isnan(one) else one for one in part.tolist()] for name, part in numbers
        }
        columns |= {"top_channels": self._top_channels(targets), "conditions": list(map(list, self.conditions))}
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def as_columns(self, targets: Sequence[str]) -> dict[str, pl.Series]:
        numbers = {name: pl.Series(part, nan_to_null=True) for name, part in self._numbers().items()}
        if self.top.size and not np.isnan(self.score).any():  # lists of one length are quicker still
            names = pl.Series(np.array(targets, object)[self.top.ravel()].tolist(), dtype=pl.String)
            top = names.reshape(self.top.shape).cast(pl.List(pl.String))
        else:
            top = _lists(self._top_channels(targets))
        return numbers | {"top_channels": top, "conditions": _lists(self.conditions)}


@dataclass(slots=True)
class Latest:
    """The last row's readings, and its place among some `answers`, so that an exact copy gets the same again."""

    count: int = 0
    seconds: float = math.nan
    values: np.ndarray | None = None
    answers: Answers | None = None
    place: int = 0

    def answer(self) -> Answers:
        assert self.answers
        return self.answers.take([self.place])

    def to_arrays(self) -> Arrays:
        arrays = {"count": np.array(self.count), "seconds": np.array(self.seconds)}
        if self.values is None:
            return arrays
        answer = self.answer()
        arrays |= {"values": self.values, "conditions": np.array(answer.conditions[0], str)}
        return arrays | {name: getattr(answer, name) for name in _SAVED}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        latest = cls(int(arrays["count"]), float(arrays["seconds"]), arrays.get("values"))
        if latest.values is not None:
            saved = {"is_anomaly": arrays["score"] > arrays["threshold"], "conditions": np.empty(0), **arrays}
            latest.answers = Answers._make([*(saved[name] for name in _SAVED), [saved["conditions"].tolist()]])
        return latest
