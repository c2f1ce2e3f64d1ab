"""All the conditions of one entity."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mtad_jax.conditions.drift import Drift
from mtad_jax.conditions.interface import Condition, Sight
from mtad_jax.conditions.missing import Missing
from mtad_jax.conditions.new_value import NewValue
from mtad_jax.conditions.silent import Silent
from mtad_jax.conditions.stuck import Stuck
from mtad_jax.settings import CONDITION_KINDS
from mtad_jax.support.spans import runs

CONDITIONS: tuple[type[Condition], ...] = (Stuck, Missing, Silent, Drift, NewValue)
WHOLE_ENTITY = -1

Learnt = Mapping[str, Mapping[str, np.ndarray]]  # by kind


class Holding(NamedTuple):
    """A condition holds in one column from row `start` up to `stop`. Its cause began at `since`, perhaps below 0."""

    kind: str
    column: int
    start: int
    stop: int
    since: int

    def label(self, names: Sequence[str]) -> str:
        return self.kind if self.column == WHOLE_ENTITY else f"{self.kind}:{names[self.column]}"


def labels_by_row(holdings: Iterable[Holding], names: Sequence[str], rows: int) -> list[str]:
    """Each row's `conditions` field."""
    starting, stopping = defaultdict(list), defaultdict(list)
    for rank, one in enumerate(holdings):
        starting[one.start].append((rank, one.label(names)))
        stopping[one.stop].append(rank)
    labels, holding = [], dict[int, str]()
    for start, stop in itertools.pairwise(sorted({0, rows, *starting, *stopping})):
        holding.update(starting[start])
        for rank in stopping[start]:
            del holding[rank]
        labels += [";".join(holding[rank] for rank in sorted(holding))] * (stop - start)
    return labels


def learn_conditions(training: Sight) -> Learnt:
    fitted = (kind.fit(training) for kind in CONDITIONS)
    return {one.kind: {name: getattr(one, name) for name in one.learnt_names()} for one in fitted}


def joined(holdings: Iterable[Holding]) -> list[Holding]:
    """In order of kind and column, with those that touch as one."""
    whole: list[Holding] = []
    for one in sorted(holdings, key=lambda one: (CONDITION_KINDS.index(one.kind), one.column, one.start)):
        if whole and whole[-1][:2] == one[:2] and whole[-1].stop == one.start and one.kind != "silent":
            whole[-1] = whole[-1]._replace(stop=one.stop)
        else:
            whole.append(one)
    return whole


class Watch:
    """Takes rows in any pieces with the same result. A model that learnt no conditions has none."""

    def __init__(self, learnt: Learnt) -> None:
        self.parts = {one.kind: one(**learnt[one.kind]) for one in CONDITIONS if one.kind in learnt}

    def __call__(self, sight: Sight, first_row: int = 0) -> list[Holding]:
        found = []
        for kind, condition in self.parts.items():
            lasted = condition.step(sight)
            for column in np.flatnonzero(lasted.any(0)).tolist():
                spans = runs(lasted[:, column])
                if kind == "silent":
                    spans = np.flatnonzero(lasted)[:, None] + [0, 1]
                for start, stop in (spans + first_row).tolist():
                    since = start + 1 - int(lasted[start - first_row, column])
                    found.append(Holding(kind, WHOLE_ENTITY if kind == "silent" else column, start, stop, since))
        return found
