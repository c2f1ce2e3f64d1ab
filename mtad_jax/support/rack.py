"""The like arrays of many owners, kept stacked, so that one NumPy call serves them all."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from mtad_jax.support.trees import Arrays

Slots = slice | np.ndarray
Outcome = TypeVar("Outcome")


def as_slots(numbers: list[int]) -> Slots:
    """A slice where they run in order, which is read without a copy."""
    first, stop = numbers[0], numbers[0] + len(numbers)
    return slice(first, stop) if numbers == list(range(first, stop)) else np.array(numbers)


class Rack:
    """Each name's arrays along a first axis, which grows as needed. A type widens to hold whatever is written.

    >>> rack = Rack()
    >>> for slot in range(3):
    ...     rack.put(slot, {"count": np.array(slot)})
    >>> rack.write(np.array([2]), {"count": np.array([0.5])})
    >>> rack.read(slice(1, 3))
    {'count': array([1. , 0.5])}
    """

    def __init__(self) -> None:
        self._columns: Arrays = {}

    def put(self, slot: int, arrays: Mapping[str, np.ndarray]) -> None:
        for name, array in arrays.items():
            held = self._columns.get(name, array[None][:0])
            if slot >= len(held):
                self._columns[name] = np.zeros((2 * slot + 1, *array.shape), held.dtype)
                self._columns[name][: len(held)] = held
        self.write(slot, arrays)

    def write(self, slots: int | Slots, arrays: Mapping[str, np.ndarray]) -> None:
        for name, array in arrays.items():
            if array.dtype != (column := self._columns[name]).dtype:
                column = self._columns[name] = column.astype(np.result_type(column, array), copy=False)
            column[slots] = array

    def read(self, slots: Slots) -> Arrays:
        return {name: column[slots] for name, column in self._columns.items()}

    def copy_of(self, slot: int) -> Arrays:
        return {name: np.array(column[slot]) for name, column in self._columns.items()}


class StackedPart:
    """Many owners' objects of one class, which has `learnt_names()` and a `state`, and never changes an array in place.

    With `flat`, their first axes are joined end to end, and otherwise they get a new one.
    """

    def __init__(self, flat: bool = False) -> None:
        self._flat, self._learnt, self._state = flat, Rack(), Rack()
        self._like: Any = None

    def put(self, slot: int, part: Any) -> None:
        self._like = self._like or copy.copy(part)
        self._learnt.put(slot, {name: getattr(part, name) for name in part.learnt_names()})
        self._state.put(slot, part.state)

    def state_of(self, slot: int) -> Arrays:
        return self._state.copy_of(slot)

    def run(self, slots: Slots, step: Callable[[Any], Outcome]) -> Outcome:
        """Call `step` with one object that stands for those in `slots`, and keep the state that it leaves."""
        stacked, part = self._state.read(slots), self._like
        learnt, before = (
            {name: array.ravel() if self._flat else array for name, array in arrays.items()}
            for arrays in (self._learnt.read(slots), stacked)
        )
        vars(part).update(learnt, state=dict(before))
        outcome = step(part)
        changed = (name for name, array in before.items() if part.state[name] is not array)
        self._state.write(slots, {name: part.state[name].reshape(stacked[name].shape) for name in changed})
        return outcome
