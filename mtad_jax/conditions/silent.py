"""An entity sends no rows, though its interval says that it should. The row that ends the silence shows it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mtad_jax.conditions.interface import Condition, Sight
from mtad_jax.support.clocks import DAY, HOUR, is_clock_change

_LEAST_ROWS = 11.5  # a shorter gap is filled in
_TIMES_LONGER = 1.5  # than the gaps that recur in training, as nights and weekends may


@dataclass
class Silent(Condition):
    kind, by_column = "silent", True
    interval: np.ndarray
    limit: np.ndarray  # seconds

    @classmethod
    def fit(cls, training: Sight) -> Self:
        times = np.unique([] if training.seconds is None else training.seconds)
        if len(steps := np.diff(times)) < 3:
            return cls(np.array(np.nan), np.array(np.inf))
        third, second, first = np.argsort(steps)[-3:]
        same_hour = abs((times[first] - times[second] + DAY / 2) % DAY - DAY / 2) <= HOUR
        recurring = steps[second if same_hour else third]
        return cls(np.array(np.median(steps)), np.array(max(_LEAST_ROWS * np.median(steps), _TIMES_LONGER * recurring)))

    def first_state(self) -> dict[str, np.ndarray]:
        return {"last": np.array(np.nan)}

    def step(self, sight: Sight) -> np.ndarray:
        if sight.seconds is None:
            return np.zeros((len(sight.values), self.limit.size), int)
        before = np.concatenate([self.state["last"][None], sight.seconds[:-1]])
        self.state = {"last": np.array(sight.seconds[-1])}
        ends = sight.seconds - before > self.limit
        if ends.any():
            ends &= ~is_clock_change(before, sight.seconds, self.interval)
        return 2 * ends.reshape(len(ends), -1)  # it began at the row before
