"""What a condition is, and what it looks at."""

from abc import ABC, abstractmethod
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
    """A subclass's fields are the arrays that it learns. `state` is all that it remembers of earlier rows."""

    kind: ClassVar[str]

    def __post_init__(self) -> None:
        self.state = self.first_state()

    @classmethod
    @abstractmethod
    def fit(cls, training: Sight) -> Self: ...

    @abstractmethod
    def step(self, sight: Sight) -> np.ndarray:
        """(row, column): 0, or while the condition holds, for how many rows its cause has lasted."""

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
    rows = np.arange(1, len(mask) + 1, dtype=np.int32)[:, None]
    return rows - np.maximum.accumulate(np.where(mask, -np.asarray(before, np.int32), rows))
