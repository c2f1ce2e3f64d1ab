"""What a condition is. Its file has `make_step(settings)`, and `describe(occurrence)` for its sentence."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mtad_jax.pipeline.step import Block, Step
from mtad_jax.support.trees import Arrays
from mtad_jax.support.wording import spoken


class Occurrence(NamedTuple):
    """What a condition's sentence may tell. The arrays are its first column's, from the row where its cause began."""

    columns: Sequence[str]
    lasted: str
    began_earlier: bool  # than the rows at hand
    values: np.ndarray  # numbers as they were read, or texts
    readings: np.ndarray  # with counters as rates
    season: np.ndarray
    usual: tuple[np.ndarray, np.ndarray]  # the low and the high end
    seconds: np.ndarray | None
    with_unit: Callable[[str], str]
    has_trend: bool = False  # `season` and `usual` then rise or fall with it

    @property
    def who(self) -> str:
        return spoken(self.columns)

    @property
    def last_value(self) -> str:
        last = np.append(np.nan, self.values[np.isfinite(self.values)])[-1]
        return self.with_unit(f"{last:.15g}" if abs(last) >= 1e5 else f"{last:.6g}")


def condition(
    kind: str,
    fit: Callable[[Block], Arrays],
    lasted: Callable[[Arrays, Arrays, Block], tuple[Arrays, np.ndarray]],
    init: Callable[[Arrays], Arrays] = lambda params: {},
) -> Step:
    """The step of a condition. `fit` gets the training rows, with those that aren't usable masked.

    `lasted(params, state, block)` gives the next state, and an array of 0, or while the condition holds, of the rows
    that its cause has lasted. That is (time, entity) for a whole entity, or has a further axis of channels, which the
    text columns may follow.
    """

    def fit_transform(block: Block) -> tuple[Arrays, Block]:
        return fit(block.replace(mask=block.mask & block.usable[..., None])), block

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        state, rows = lasted(params, state, block)
        return state, block.replace(conditions=block.conditions | {kind: rows})

    return Step(step, init=init, fit_transform=fit_transform)
