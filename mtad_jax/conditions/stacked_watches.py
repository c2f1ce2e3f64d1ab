"""Many entities' `Watch`es, which take a row each together."""

import operator
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from mtad_jax.conditions.interface import Sight
from mtad_jax.conditions.watch import WHOLE_ENTITY, Holding, Watch, joined
from mtad_jax.support.rack import Slots, StackedPart


class StackedWatches:
    def __init__(self) -> None:
        self._stacked: dict[str, StackedPart] = {}

    def put(self, slot: int, watch: Watch) -> None:
        for kind, condition in watch.parts.items():
            if condition.by_column:
                self._stacked.setdefault(kind, StackedPart(flat=True)).put(slot, condition)

    def give_back(self, slot: int, watch: Watch) -> None:
        for kind, stacked in self._stacked.items():
            watch.parts[kind].state = stacked.state_of(slot)

    def run(self, slots: Slots, watches: Sequence[Watch], tick: Sight) -> dict[int, list[Holding]]:
        """Each row of `tick` is another entity's. Those in which a condition holds get their holdings."""
        wide, found = Sight._make(None if part is None else part.reshape(1, -1) for part in tick), defaultdict(list)
        for kind, first in watches[0].parts.items():
            if first.by_column:
                lasted = self._stacked[kind].run(slots, operator.methodcaller("step", wide)).reshape(len(watches), -1)
            else:
                lasted = first.step_each([one.parts[kind] for one in watches], tick)
            for at, column in np.argwhere(lasted).tolist() if lasted.any() else ():
                since = 1 - int(lasted[at, column])
                found[at].append(Holding(kind, WHOLE_ENTITY if kind == "silent" else column, 0, 1, since))
        return {at: joined(holdings) for at, holdings in found.items()}
