"""What a step is, and what passes from one step to the next."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mtad_jax.models.contract import View
from mtad_jax.pipeline.stacking import stack
from mtad_jax.support.trees import Arrays

_UNSET = np.empty(0)
LISTED = "listed"  # the one parameter of a step that learns nothing, by which a saved model names it


class Patience(NamedTuple):
    """How long a change must last: a `majority` of the latest blocks, of so many `rows` each.

    Both are (entity, channel), or (entity, 1) where the channels are alike.
    """

    rows: np.ndarray
    majority: np.ndarray


class Evidence(NamedTuple):
    """A (time, entity) `level` that speaks for a fault, and each target's `blame` for it."""

    view: View
    level: np.ndarray
    blame: np.ndarray
    least_spread: float | np.ndarray  # of the level on healthy rows; 0 for one that needs no scaling


@functools.cache
def _places(views: tuple[View, ...], is_wanted: Callable[[View], bool]) -> np.ndarray:
    return np.flatnonzero([*map(is_wanted, views)])


class Block:
    """Consecutive rows of some entities. Its arrays are (time, entity, ...), and each step fills or changes a few.

    A file is a long block, a tick is one row long, and many small entities are one wide block. In training, the
    steps after the model get only held-out rows, with `seconds`, `residual`, `views`, `levels`, `excess`, `known` and
    `contribution`.
    """

    # From the runner
    position: np.ndarray  # (entity,): how many rows came before
    values: np.ndarray = _UNSET  # (time, entity, channel), as they were read
    mask: np.ndarray = _UNSET  # the cells of `values` that hold a reading. The others may hold anything
    seconds: np.ndarray = _UNSET  # NaN in all the rows of an entity that has no times
    texts: np.ndarray = _UNSET  # (time, entity, text column): a code for each text, and NaN for none
    usable: np.ndarray = _UNSET  # only in training: the rows to learn from
    skipped: np.ndarray = _UNSET  # (time, entity): the rows so far that maintenance kept from the steps, if any
    resumes: np.ndarray = _UNSET  # (time, entity): marks the first row after some of those
    # From preparation
    readings: np.ndarray = _UNSET  # with counters as rates, and NaN for gaps
    wall_clock: np.ndarray = _UNSET  # `seconds`, as the local clock shows them
    holiday: np.ndarray = _UNSET  # (time, entity), if the operator has named any
    interval: np.ndarray = _UNSET  # (time, entity): the seconds between training rows
    patience: Patience = Patience(_UNSET, _UNSET)
    mode: np.ndarray = _UNSET  # (time, entity): whether a machine that has two modes is in the second
    season: np.ndarray = _UNSET  # the part of the readings that their mode, trend, seasons and new normal explain
    pattern: np.ndarray = _UNSET  # the part of `season` that comes back every day or week
    pattern_low: np.ndarray = _UNSET  # the ends between which it was chosen, since a step in it may be early or late
    pattern_high: np.ndarray = _UNSET
    widening_line: np.ndarray = _UNSET  # (time, entity, 3, channel): how `widening` follows `season`
    widening: np.ndarray = _UNSET  # the factor on a channel's spread at that expected value
    spread: np.ndarray = _UNSET  # how much of a reading makes one unit of `deviation`
    accepted: np.ndarray = _UNSET  # the part of `season` that is a new normal
    noisier: np.ndarray = _UNSET  # the factor on `widening` that a new level has brought
    moves: np.ndarray = _UNSET  # by how much of `deviation` a new level has just moved the expectation
    deviation: np.ndarray = _UNSET  # the rest with gaps filled, in training ranges from the middle
    scaled: np.ndarray = _UNSET  # the same, as the model reads it
    # From `controls/muting.py`
    weight: np.ndarray = _UNSET  # from 0 to 1: how far each channel's evidence counts
    renewed: np.ndarray = _UNSET  # marks the first readings after hidden ones
    least_error: np.ndarray = _UNSET  # by which a reading must also differ from `expected` to count
    # From the conditions, by kind: 0, or for how many rows its cause has lasted, in each column or the whole entity
    conditions: Arrays = {}  # noqa: RUF012
    # From the model
    residual: np.ndarray = _UNSET  # (time, entity, view, target)
    views: tuple[View, ...] = ()
    levels: np.ndarray = _UNSET  # the targets' `scaled`. In training they reach further back than the residuals
    excess: np.ndarray = _UNSET  # the part of those that was clipped before the model read them
    known: np.ndarray = _UNSET  # which of those are evidence. Before the model, it and `moves` have every channel
    expected: np.ndarray = _UNSET  # (time, entity, target), in the data's own units
    paper_score: np.ndarray = _UNSET
    contribution: np.ndarray = _UNSET  # (time, entity, target), which adds up to the score
    parts: Arrays = {}  # of the score, by kind of evidence  # noqa: RUF012
    # From calibration, which replaces those last two
    lasting: np.ndarray = _UNSET  # the levels and relations among the residuals, without their creep
    steadiness: np.ndarray = _UNSET  # from 0 to 1: how far each of those counts, given how it wandered in training
    calm: np.ndarray = _UNSET  # (time, entity, target): the rows since it was last far away
    blame: np.ndarray = _UNSET  # shaped like the residual
    evidence: tuple[Evidence, ...] = ()
    # From the threshold
    threshold: np.ndarray = _UNSET
    # From `controls/features.py`, for a tuning
    features: np.ndarray = _UNSET  # (time, entity, feature)

    def __init__(self, *first_fields: Any, **fields: Any) -> None:
        self.__dict__ = dict(zip(Block.__annotations__, first_fields, strict=False)) | _known(fields)

    @property
    def score(self) -> np.ndarray:
        return self.contribution.astype(np.float32, copy=False).sum(-1, dtype=float)

    @property
    def row_numbers(self) -> np.ndarray:
        """(time, entity), from 0 for the first row after training."""
        numbers = self.position + np.arange(len(self.seconds))[:, None]
        return numbers + self.skipped if self.skipped.size else numbers

    def of_views(self, is_wanted: Callable[[View], bool]) -> np.ndarray:
        """Those views' residuals. The choice is cached, so `is_wanted` mustn't be made anew for each call."""
        return self.residual.take(_places(self.views, is_wanted), 2)

    def replace(self, **changes: Any) -> "Block":
        """A copy with those fields changed. A named tuple's would take much of a single row's time."""
        copy = object.__new__(Block)
        copy.__dict__ = self.__dict__ | _known(changes)
        return copy

    def rows(self, rows: slice) -> "Block":
        """Some of the rows, of a block that hasn't reached the conditions."""
        arrays = {name: part[rows] for name, part in vars(self).items() if isinstance(part, np.ndarray)}
        return self.replace(**arrays | {"position": self.position + rows.start})


_FIELDS = frozenset(Block.__annotations__)


def _known(fields: dict[str, Any]) -> dict[str, Any]:
    if not _FIELDS.issuperset(fields):
        raise TypeError(f"a block has no field named {min(fields.keys() - _FIELDS)}.")
    return fields


class Step(NamedTuple):
    """Pure functions over dicts of arrays, each of which has a leading entity axis. None changes its arguments.

    - `step(params, state, block)` gives the next state and the block to pass on. The state is all that it remembers,
      so rows may come in any pieces with the same result. No array of it may be a view of another of the last.
    - `fit(block)` gives the parameters that training rows teach. Empty ones say that the step isn't needed.
    - `init(params)` gives the state before the first row.
    - `fit_transform(block)` replaces `fit` where later steps must learn from something other than `step`'s output,
      as in scikit-learn. It also gives the block to pass on.
    - `stack(entities)` joins each entity's saved parameters. By default, those of unlike shapes are padded.

    `params["member"]` always numbers the entities, so a step that learns nothing can tell how many there are.
    """

    step: Callable[[Arrays, Arrays, Block], tuple[Arrays, Block]]
    fit: Callable[[Block], Arrays] | None = None
    init: Callable[[Arrays], Arrays] = lambda params: {}
    fit_transform: Callable[[Block], tuple[Arrays, Block]] | None = None
    stack: Callable[[Sequence[Arrays]], Arrays] = stack
    looks_ahead: bool = False  # it must see all of a table's rows at once

    def stacked(self, entities: Sequence[Arrays]) -> Arrays:
        return self.stack(entities) | {"member": np.arange(len(entities))}
