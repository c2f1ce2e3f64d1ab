"""A channel's cells are empty for far longer than they ever were."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mtad_jax.conditions.interface import Condition, Sight, run_lengths

_LEAST_ROWS, _TIMES_LONGER = 10, 3


@dataclass
class Missing(Condition):
    kind, by_column = "missing", True
    limit: np.ndarray

    @classmethod
    def fit(cls, training: Sight) -> Self:
        empty = ~np.isfinite(training.values)
        # Rows without any reading were excluded from training, or never sent.
        longest = run_lengths(empty[~empty.all(1)]).max(0, initial=0)
        return cls(np.where(empty.all(0), np.inf, np.maximum(_TIMES_LONGER * longest, _LEAST_ROWS)))

    def first_state(self) -> dict[str, np.ndarray]:
        return {"empty": np.zeros(len(self.limit), np.int32)}

    def step(self, sight: Sight) -> np.ndarray:
        empty = run_lengths(~np.isfinite(sight.values), self.state["empty"])
        self.state = {"empty": empty[-1]}
        return empty * (empty > self.limit)
