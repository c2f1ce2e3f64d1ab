"""What a threshold's rule is."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

State = dict[str, Any]

BLOCK = 50  # rows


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
        state, room, done = state.copy(), BLOCK - len(state["block"]), 0
        thresholds: list[float] = []
        while len(scores) - done >= room:
            piece, done, room = scores[done : done + room], done + room, BLOCK
            thresholds += self._within_block(state, piece)
            state["block"] = np.concatenate((state["block"], piece))
            self._close_block(state)
            state["block"] = np.empty(0)
        state["block"] = np.concatenate((state["block"], rest := scores[done:]))
        return state, thresholds + self._within_block(state, rest)
