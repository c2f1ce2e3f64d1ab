"""What a threshold's rule is."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

State = dict[str, Any]

BLOCK = 50  # rows


class _Scores(list[float]):
    """A list is quicker to add a score to than an array. This kind is saved as one array, and not item by item."""


class Rule(ABC):
    """Maps the next scores to their thresholds. `state` is all that it remembers of earlier ones."""

    state: State

    @abstractmethod
    def advance(self, state: State, scores: list[float]) -> tuple[State, list[float]]:
        """The next state and the thresholds. It changes neither the rule nor `state`."""

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        self.state, thresholds = self.advance(self.state, np.asarray(scores).tolist())
        return np.array(thresholds)


class Blockwise(Rule):
    """A rule whose `threshold` is set anew whenever its `block` of scores is full."""

    @abstractmethod
    def _close_block(self, state: State) -> None: ...

    def _within_block(self, state: State, scores: list[float]) -> list[float]:
        return [float(state["threshold"])] * len(scores)

    def advance(self, state: State, scores: list[float]) -> tuple[State, list[float]]:
        state, room = state.copy(), BLOCK - len(state["block"])
        thresholds: list[float] = []
        while len(scores) - len(thresholds) >= room:
            piece, room = scores[len(thresholds) : len(thresholds) + room], BLOCK
            thresholds += self._within_block(state, piece)
            state["block"] = np.append(state["block"], piece)
            self._close_block(state)
            state["block"] = _Scores()
        piece = scores[len(thresholds) :]
        state["block"] = _Scores([*state["block"], *piece])
        return state, thresholds + self._within_block(state, piece)
