"""A channel that used to move repeats one value for far longer than it ever did."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mtad_jax.conditions.interface import Condition, Sight, run_lengths

_LEAST_ROWS, _TIMES_LONGER = 15, 4
_LONGEST_GAP = 10  # rows; after that the channel is missing instead
_MOVING_SHARE = 0.05  # of the rows; a channel that changes less often is a setpoint


@dataclass
class Stuck(Condition):
    kind, by_column = "stuck", True
    limit: np.ndarray

    @classmethod
    def fit(cls, training: Sight) -> Self:
        repeats = training.values[1:] == training.values[:-1]
        moves = (np.abs(np.diff(training.values, axis=0)) > 0).sum(0)
        limit = np.maximum(_TIMES_LONGER * (run_lengths(repeats).max(0) + 1), _LEAST_ROWS)
        return cls(np.where(moves > _MOVING_SHARE * (moves + repeats.sum(0)), limit, np.inf))

    def first_state(self) -> dict[str, np.ndarray]:
        none = np.zeros(len(self.limit), np.int32)
        return {"last": np.full(len(self.limit), np.nan), "repeats": none, "empty": none}

    def _repeats(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How often each reading has come again, and the last. A gap neither ends the repeats nor counts as one."""
        if len(rows) == 1:  # NumPy would accumulate a column at a time
            last = np.where(known := np.isfinite(rows), rows, self.state["last"])
            return (self.state["repeats"] + known) * (last == self.state["last"]), last[0]
        values = np.vstack([self.state["last"], rows])
        known = np.isfinite(values)
        if not known.all():
            values = np.take_along_axis(values, np.maximum.accumulate(known * np.arange(len(known))[:, None]), 0)
        same = values[1:] == values[:-1]
        seen = np.cumsum(same & known[1:], axis=0, dtype=np.int32) + self.state["repeats"]
        return seen - np.maximum.accumulate(np.where(same, 0, seen)), values[-1]

    def step(self, sight: Sight) -> np.ndarray:
        (repeats, last), empty = (
            self._repeats(sight.values),
            run_lengths(~np.isfinite(sight.values), self.state["empty"]),
        )
        self.state = {"last": last, "repeats": repeats[-1], "empty": empty[-1]}
        return (repeats + 1) * ((repeats >= self.limit) & (empty <= _LONGEST_GAP))
