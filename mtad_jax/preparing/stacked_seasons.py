"""A fleet's seasons end to end, so that a few NumPy calls do for a tick what each entity's `Phase` would."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtad_jax.preparing.phase import Phase, beyond_best, choose_for_each, clock_slots, tamed_readings
from mtad_jax.preparing.seasons import Season, leeway_from, nearby


class _Cells(NamedTuple):
    """Some entities' seasonal channels, end to end."""

    owner: np.ndarray  # among those entities
    starts: np.ndarray  # each entity's first cell
    kept_at: np.ndarray  # among the fleet's cells


class StackedSeasons:
    """`seasons` and `means` have an item for each member of the fleet, and at least one member has a season."""

    def __init__(self, seasons: Sequence[Season | None], means: Sequence[np.ndarray]) -> None:
        found = [one for one in seasons if one]
        self._number = np.cumsum([one is not None for one in seasons]) - 1  # by member, among those found
        self._count, self._width = np.array([one.profile.shape for one in found]).T
        self._origin, self._slot, self._timed = (
            np.array([getattr(one, name) for one in found]) for name in ("origin", "slot", "timed")
        )
        self._shifts = np.array(list(itertools.zip_longest(*map(nearby, found), fillvalue=0)))
        self._first_cell = np.cumsum(self._width) - self._width

        self._channel = np.concatenate([one.channels for one in found])
        self._noise = np.concatenate([one.noise for one in found])
        self._mean = np.concatenate([mean[one.channels] for one, mean in zip(seasons, means, strict=True) if one])
        self._profiles = np.concatenate([one.profile.ravel() for one in found])
        sizes, cells = self._count * self._width, np.arange(len(self._channel))
        self._in_first_slot = cells + np.repeat(np.cumsum(sizes) - sizes - self._first_cell, self._width)

    def _cells(self, numbers: np.ndarray) -> _Cells:
        width = self._width[numbers]
        owner, starts = np.repeat(np.arange(len(numbers)), width), np.cumsum(width) - width
        return _Cells(owner, starts, np.arange(len(owner)) + (self._first_cell[numbers] - starts)[owner])

    def _profile_at(self, numbers: np.ndarray, cells: _Cells, slots: np.ndarray) -> np.ndarray:
        """From (candidate, entity) slots to (candidate, cell) values."""
        steps = slots % self._count[numbers] * self._width[numbers]
        return self._profiles.take(steps.take(cells.owner, 1) + self._in_first_slot[cells.kept_at])

    def _by_the_clock(
        self, numbers: np.ndarray, phases: Sequence[Phase], standard: np.ndarray, seconds: np.ndarray
    ) -> np.ndarray:
        origin, slot, count, width = (
            one[numbers, None] for one in (self._origin, self._slot, self._count, self._width)
        )
        slots, cells = clock_slots(seconds, origin, slot, count), self._cells(numbers)
        known, standard = tamed_readings(standard)
        squares = known * (standard - self._profile_at(numbers, cells, slots.T) / self._noise[cells.kept_at]) ** 2
        misfit = beyond_best(np.add.reduceat(squares, cells.starts, 1).T, width)
        return slots[np.arange(len(slots)), choose_for_each(phases, misfit, seconds)]

    def __call__(
        self,
        members: np.ndarray,
        phases: Sequence[Phase],
        readings: np.ndarray,
        rows: np.ndarray,
        seconds: np.ndarray | None,
    ) -> np.ndarray:
        """The season's part of a row of `readings` from each of `members`, which all have a season."""
        numbers = self._number[members]
        cells = self._cells(numbers)
        places, noise = (cells.owner, self._channel[cells.kept_at]), self._noise[cells.kept_at]
        centred = readings[places] - self._mean[cells.kept_at]
        standard, slots = centred / noise, np.empty(len(phases), int)
        timed = self._timed[numbers] & (seconds is not None)
        if seconds is not None and timed.any():
            clocked = list(itertools.compress(phases, timed))
            slots[timed] = self._by_the_clock(numbers[timed], clocked, standard[timed[cells.owner]], seconds[timed])
        for at in np.flatnonzero(~timed).tolist():
            slots[at] = phases[at].search_one(standard[cells.starts[at] :][: self._width[numbers[at]]], int(rows[at]))
        shifted, season = self._profile_at(numbers, cells, slots + self._shifts[:, numbers]), np.zeros(readings.shape)
        season[places] = shifted[0] + np.clip(np.nan_to_num(centred - shifted[0]), *leeway_from(shifted, noise))
        return season
