"""What a stage is, and what passes from one to the next."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import ClassVar, NamedTuple, Self

import numpy as np

from mtad_jax.models.contract import View
from mtad_jax.scoring.filters import Position, ewma, median_of, recent_median, recent_median_state
from mtad_jax.settings import ScoringConfig
from mtad_jax.support.trees import Arrays

_EMPTY = np.empty(0)
_BLOCKS, _SUM, _MEDIAN = "_blocks", "_sum", "_median"  # the last follows from the first, and isn't saved


class Evidence(NamedTuple):
    """One number a row that speaks for a fault, and how (row, target) `blame` for it is shared."""

    view: View
    level: np.ndarray
    blame: np.ndarray
    least_spread: float | np.ndarray  # of the level on healthy rows; 0 for one that needs no scaling


class Signal(NamedTuple):
    """Consecutive rows of one entity. Stages change the (row, view, target) `residual`, or fill a later field.

    A *tick* is one row of many entities. Its arrays have an entity axis after the row's.
    """

    residual: np.ndarray
    views: tuple[View, ...]
    position: Position = 0
    seconds: np.ndarray | None = None  # each row's time, if the table has times
    blame: np.ndarray = _EMPTY  # shaped like the residual
    evidence: tuple[Evidence, ...] = ()
    contribution: np.ndarray = _EMPTY  # (row, target), which adds up to each row's score
    parts: dict[str, np.ndarray] = {}  # what each evidence adds to the score  # noqa: RUF012
    levels: np.ndarray | None = None  # the targets' scaled readings, without seasons
    known: np.ndarray | None = None  # which of those were read, and not filled in

    def where_signed(self, changed: np.ndarray) -> "Signal":
        """With `changed` as the residual, except in the views that hold distances."""
        signed = np.array([view.signed for view in self.views])
        return self._replace(residual=np.where(signed[:, None], changed, self.residual))


@dataclass
class Stage(ABC):
    """A subclass's fields are the arrays that it learns, and are saved under their names.

    `state` is all that it remembers of earlier rows, so rows may come in any pieces with the same result.
    A stage that `takes_ticks` counts its axes from the last, and so also works with a leading entity axis on all that
    it learnt and remembers. Any other gets a tick's entities one by one.
    """

    takes_ticks: ClassVar[bool] = False
    config: ScoringConfig

    def __post_init__(self) -> None:
        self.state = self.first_state()

    @staticmethod
    def is_wanted(config: ScoringConfig) -> bool:
        return True

    @classmethod
    @abstractmethod
    def fit(cls, config: ScoringConfig, signal: Signal) -> tuple[Self | None, Signal]:
        """Learn from held-out training rows, and pass them on. None says that these rows don't need the stage."""

    @abstractmethod
    def step(self, signal: Signal) -> Signal: ...

    def first_state(self) -> Arrays:
        return {}

    def saved_state(self) -> Arrays:
        return {name: array for name, array in self.state.items() if not name.endswith(_MEDIAN)}

    def resume(self, saved: Arrays) -> None:
        self.state = {
            name: median_of(saved[name.replace(_MEDIAN, _BLOCKS)]) if name.endswith(_MEDIAN) else saved[name]
            for name in self.state
        }

    @classmethod
    def learnt_names(cls) -> list[str]:
        return [field.name for field in fields(cls)[1:]]

    def fitted_on(self, signal: Signal) -> tuple[Self, Signal]:
        """What `fit` returns when nothing more is to be learnt from the stage's own output."""
        passed_on = self.step(signal)
        self.state = self.first_state()
        return self, passed_on

    def running_mean(self, name: str, values: np.ndarray, span: float) -> np.ndarray:
        means = ewma(values, span, self.state[name])
        self.state[name] = means[-1].copy()
        return means

    def recent_median(self, name: str, values: np.ndarray, position: Position) -> np.ndarray:
        """Its state is what `median_state` gives."""
        names = (name + _BLOCKS, name + _SUM, name + _MEDIAN)
        medians, *state = recent_median(values, position, *(self.state[one] for one in names))
        self.state |= zip(names, state, strict=True)
        return medians

    @staticmethod
    def median_state(name: str, start: np.ndarray) -> Arrays:
        means, unfinished = recent_median_state(start)
        return {name + _BLOCKS: means, name + _SUM: unfinished, name + _MEDIAN: means[0]}


def root_mean_square(values: np.ndarray) -> np.ndarray:
    return np.sqrt((values**2).mean(-1))


def shared_out(signal: Signal, parts: list[np.ndarray]) -> Signal:
    """With each evidence's part of the score dealt to the targets by their blame."""
    contribution = np.zeros(signal.evidence[0].blame.shape)
    for evidence, part in zip(signal.evidence, parts, strict=True):
        blame = evidence.blame + 1e-12
        contribution += blame * (part / blame.sum(-1))[..., None]
    names = (evidence.view.name for evidence in signal.evidence)
    return signal._replace(contribution=contribution, parts=dict(zip(names, parts, strict=True)))
