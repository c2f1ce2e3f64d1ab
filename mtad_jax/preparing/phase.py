"""Where in its season each new row lies.

Timestamps say so, give or take an hour: after a change of the clocks, a pattern may follow either local time or UTC.
Without timestamps, every phase is a candidate. Either way, the candidate that has fitted the recent rows best wins.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from mtad_jax.preparing.seasons import PHASE_MEMORY, PHASE_STRIDE, Season, leeway
from mtad_jax.support.clocks import DAY, HOUR, clock_changes, near_clock_change
from mtad_jax.support.decay import decayed_sums

_CYCLES_REMEMBERED = 2
_MOST_PER_CHANNEL = 12.0  # of one row's misfit, so that a fault says little about the phase
_RELUCTANCE = 2.0  # to leave the settled phase
_VALUES_AT_ONCE = 2**21


def tamed_readings(standard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    known = np.isfinite(standard)
    return known, np.where(known, np.clip(standard, -1e3, 1e3), 0)


def beyond_best(distance: np.ndarray, channels: int | np.ndarray) -> np.ndarray:
    """(row, candidate), beyond the best candidate's and beyond what noise would explain."""
    excess = distance - distance.min(1, keepdims=True) - np.sqrt(channels)
    return np.clip(excess, 0, _MOST_PER_CHANNEL * channels)


def clock_slots(seconds: np.ndarray, origin: np.ndarray, slot: np.ndarray, count: int | np.ndarray) -> np.ndarray:
    """(row, candidate): on time, and an hour either way."""
    return np.floor((seconds[:, None] + np.array([0, -HOUR, HOUR]) - origin) / slot + 0.5).astype(int) % count


class Phase:
    def __init__(self, season: Season, interval: float, trained_until: float) -> None:
        self.season, self._interval, self._trained_until = season, interval, trained_until
        origin, slot = float(season.origin), float(season.slot)
        self._slots_a_row = (interval if season.timed else 1) / slot
        self._first_slot = 0 if season.timed else origin / slot
        self.state: dict[str, np.ndarray] = {"misfit": np.empty(0), "settled": np.array(0)}

    def _misfit(self, standard: np.ndarray, slots: np.ndarray) -> np.ndarray:
        (known, standard), profile, noise = tamed_readings(standard), self.season.profile, self.season.noise
        if slots.shape[1] < len(profile):
            distance = (known[:, None] * (standard[:, None] - profile[slots] / noise) ** 2).sum(-1)
        else:
            profile = profile / noise
            distance = np.take_along_axis(known @ profile.T**2 - 2 * standard @ profile.T, slots, 1)
        return beyond_best(distance, profile.shape[1])

    def _choose(self, misfit: np.ndarray, memory: float) -> np.ndarray:
        """The best candidate after each row. A `memory` of 0 rows judges each row alone, and settles nothing."""
        state, kept = self.state, 1 - 1 / max(memory, 1)
        total = decayed_sums(misfit, kept, state["misfit"])
        if memory:
            state["misfit"], state["settled"] = total[-1], total[-1].argmin()
            return total.argmin(1)
        state["misfit"] = _RELUCTANCE * (np.arange(misfit.shape[1]) != state["settled"])
        return (total + state["misfit"]).argmin(1)

    def _start_clock(self, second: float) -> None:
        if len(self.state["misfit"]) != 3:
            changed, rows_a_day = len(clock_changes(*sorted([self._trained_until, second]))), DAY / self._interval
            against = _RELUCTANCE if changed else _MOST_PER_CHANNEL * len(self.season.channels) * rows_a_day / 4
            self.state |= {"misfit": np.array([0, against, against]), "settled": np.array(0)}

    def _by_the_clock(self, standard: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        season, rows_a_day = self.season, DAY / self._interval
        slots = clock_slots(seconds, season.origin, season.slot, len(season.profile))
        self._start_clock(seconds[0])
        misfit, unsure = self._misfit(standard, slots), near_clock_change(seconds)
        edges = [0, *(np.flatnonzero(np.diff(unsure)) + 1), len(seconds)]
        chosen = [
            self._choose(misfit[start:stop], 0 if unsure[start] else _CYCLES_REMEMBERED * rows_a_day)
            for start, stop in itertools.pairwise(edges)
        ]
        return slots[np.arange(len(slots)), np.concatenate(chosen)]

    def _by_search(self, standard: np.ndarray, rows: np.ndarray) -> np.ndarray:
        count, slots_a_row = len(self.season.profile), self._slots_a_row
        unshifted = np.floor(rows * slots_a_row - self._first_slot + 0.5).astype(int)
        if len(self.state["misfit"]) != count:  # the first candidate is that these rows follow the training rows
            self.state |= {"misfit": _RELUCTANCE * (np.arange(count) > 0), "settled": np.array(0)}
        looked_at, before = (rows * slots_a_row < count) | (rows % PHASE_STRIDE == 0), [int(self.state["settled"])]
        if looked_at.any():
            misfit = self._misfit(standard[looked_at], (unshifted[looked_at, None] + np.arange(count)) % count)
            memory = max(_CYCLES_REMEMBERED * count / slots_a_row / PHASE_STRIDE, PHASE_MEMORY)
            before += self._choose(misfit, memory).tolist()
        return (unshifted + np.array(before)[np.cumsum(looked_at)]) % count

    def search_one(self, standard: np.ndarray, row: int) -> int:
        """`_by_search` for one row, which most of the time needs no look at it."""
        count = len(self.season.profile)
        if row * self._slots_a_row < count or row % PHASE_STRIDE == 0 or len(self.state["misfit"]) != count:
            return int(self._by_search(standard[None], np.array([row]))[0])
        return (math.floor(row * self._slots_a_row - self._first_slot + 0.5) + int(self.state["settled"])) % count

    def __call__(self, centred: np.ndarray, rows: np.ndarray, seconds: np.ndarray | None) -> np.ndarray:
        """The season's part of each (row, seasonal channel) reading. `rows` count from the first new one."""
        standard, parts = centred / self.season.noise, []
        step = max(_VALUES_AT_ONCE // max(self.season.profile.shape), 1)
        for part in (slice(start, start + step) for start in range(0, len(rows), step)):
            if self.season.timed and seconds is not None:
                slots = self._by_the_clock(standard[part], seconds[part])
            else:
                slots = self._by_search(standard[part], rows[part])
            profile = self.season.profile[slots]
            parts.append(profile + np.clip(np.nan_to_num(centred[part] - profile), *leeway(self.season, slots)))
        return np.concatenate(parts)


def choose_for_each(phases: Sequence[Phase], misfit: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """The best of the clock's candidates, where each row of `misfit` is another entity's."""
    for one, second in zip(phases, seconds.tolist(), strict=True):
        one._start_clock(second)
    before, settled = (np.array([one.state[name] for one in phases]) for name in ("misfit", "settled"))
    unsure, reluctance = near_clock_change(seconds), _RELUCTANCE * (np.arange(3) != settled[:, None])
    kept = 1 - 1 / np.maximum(_CYCLES_REMEMBERED * DAY / np.array([one._interval for one in phases]), 1)
    total = misfit + np.where(unsure[:, None], reluctance, kept[:, None] * before)
    chosen = total.argmin(1)
    after = zip(np.where(unsure[:, None], reluctance, total), np.where(unsure, settled, chosen), strict=True)
    for one, (own_misfit, own_settled) in zip(phases, after, strict=True):
        one.state = {"misfit": own_misfit.copy(), "settled": own_settled}
    return chosen
