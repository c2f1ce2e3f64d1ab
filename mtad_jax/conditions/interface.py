"""What a condition is, and what it looks at."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import ClassVar, NamedTuple, Self

import numpy as np


class Sight(NamedTuple):
    """Consecutive rows of one entity. Columns are numbered through the channels and then the text columns."""

    values: np.ndarray  # (row, channel), as they were read
    plain: np.ndarray  # the same as rates without seasons, with gaps filled, in training ranges from the middle
    texts: np.ndarray  # (row, text column): a code for each text, and NaN for none
    seconds: np.ndarray | None


@dataclass
class Condition(ABC):
    """A subclass's fields are the arrays that it learns. `state` is all that it remembers of earlier rows.

    One that goes `by_column` takes a row of many entities as it would one entity with all their columns.
    """

    kind: ClassVar[str]
    by_column: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self.state = self.first_state()

    @classmethod
    @abstractmethod
    def fit(cls, training: Sight) -> Self: ...

    @abstractmethod
    def step(self, sight: Sight) -> np.ndarray:
        """(row, column): 0, or while the condition holds, for how many rows its cause has lasted."""

    @classmethod
    def step_each(cls, conditions: Sequence[Self], tick: Sight) -> np.ndarray:
        """`step`, where each row of `tick` is another entity's."""
        rows = (Sight._make(None if part is None else part[[at]] for part in tick) for at in range(len(conditions)))
        return np.concatenate([one.step(row) for one, row in zip(conditions, rows, strict=True)])

    def first_state(self) -> dict[str, np.ndarray]:
        return {}

    @classmethod
    def learnt_names(cls) -> list[str]:
        return [field.name for field in fields(cls)]


def run_lengths(mask: np.ndarray, before: np.ndarray | int = 0) -> np.ndarray:
    """For how many rows each column has been true, going on from the lengths `before`.

    >>> run_lengths(np.array([[1], [0], [1], [1]], bool), before=5).ravel().tolist()
    [6, 0, 1, 2]
    """
    if len(mask) == 1:  # NumPy would accumulate a column at a time
        return (np.asarray(before, np.int32) + 1) * mask
    rows = np.arange(1, len(mask) + 1, dtype=np.int32)[:, None]
    return rows - np.maximum.accumulate(np.where(mask, -np.asarray(before, np.int32), rows))
