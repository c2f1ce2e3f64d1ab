"""Where in its season each new row lies.

Timestamps say so, give or take an hour: after a change of the clocks, a pattern may follow either local time or UTC.
Without timestamps, every phase is a candidate. Either way, the candidate that has fitted the recent rows best wins.
"""

import itertools

import numpy as np

from mtad_jax.preparing.seasons import PHASE_MEMORY, PHASE_STRIDE, Season, leeway
from mtad_jax.support.clocks import DAY, HOUR, clock_changes, near_clock_change
from mtad_jax.support.decay import decayed_sums

_CYCLES_REMEMBERED = 2
_MOST_PER_CHANNEL = 12.0  # of one row's misfit, so that a fault says little about the phase
_RELUCTANCE = 2.0  # to leave the settled phase
_VALUES_AT_ONCE = 2**21


class Phase:
    def __init__(self, season: Season, interval: float, trained_until: float) -> None:
        self._season, self._interval, self._trained_until = season, interval, trained_until
        self.state: dict[str, np.ndarray] = {"misfit": np.empty(0), "settled": np.array(0)}

    def _misfit(self, standard: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """(row, candidate), beyond the best candidate's and beyond what noise would explain."""
        known, profile, noise = np.isfinite(standard), self._season.profile, self._season.noise
        standard = np.where(known, np.clip(standard, -1e3, 1e3), 0)
        if slots.shape[1] < len(profile):
            distance = (known[:, None] * (standard[:, None] - profile[slots] / noise) ** 2).sum(-1)
        else:
            profile = profile / noise
            distance = np.take_along_axis(known @ profile.T**2 - 2 * standard @ profile.T, slots, 1)
        excess = distance - distance.min(1, keepdims=True) - np.sqrt(profile.shape[1])
        return np.clip(excess, 0, _MOST_PER_CHANNEL * profile.shape[1])

    def _choose(self, misfit: np.ndarray, memory: float) -> np.ndarray:
        """The best candidate after each row. A `memory` of 0 rows judges each row alone, and settles nothing."""
        state, kept = self.state, 1 - 1 / max(memory, 1)
        total = decayed_sums(misfit, kept, state["misfit"])
        if memory:
            state["misfit"], state["settled"] = total[-1], total[-1].argmin()
            return total.argmin(1)
        state["misfit"] = _RELUCTANCE * (np.arange(misfit.shape[1]) != state["settled"])
        return (total + state["misfit"]).argmin(1)

    def _by_the_clock(self, standard: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        season, rows_a_day = self._season, DAY / self._interval
        times = seconds[:, None] + np.array([0, -HOUR, HOUR]) - season.origin
        slots = np.floor(times / season.slot + 0.5).astype(int) % len(season.profile)
        if len(self.state["misfit"]) != 3:
            changed = len(clock_changes(*sorted([self._trained_until, seconds[0]])))
            against = _RELUCTANCE if changed else _MOST_PER_CHANNEL * len(season.channels) * rows_a_day / 4
            self.state |= {"misfit": np.array([0, against, against]), "settled": np.array(0)}
        misfit, unsure = self._misfit(standard, slots), near_clock_change(seconds)
        edges = [0, *(np.flatnonzero(np.diff(unsure)) + 1), len(seconds)]
        chosen = [
            self._choose(misfit[start:stop], 0 if unsure[start] else _CYCLES_REMEMBERED * rows_a_day)
            for start, stop in itertools.pairwise(edges)
        ]
        return slots[np.arange(len(slots)), np.concatenate(chosen)]

    def _by_search(self, standard: np.ndarray, rows: np.ndarray) -> np.ndarray:
        season, count = self._season, len(self._season.profile)
        slots_a_row = (self._interval if season.timed else 1) / season.slot
        unshifted = np.floor(rows * slots_a_row - (0 if season.timed else season.origin / season.slot) + 0.5).astype(
            int
        )
        if len(self.state["misfit"]) != count:  # the first candidate is that these rows follow the training rows
            self.state |= {"misfit": _RELUCTANCE * (np.arange(count) > 0), "settled": np.array(0)}
        looked_at, before = (rows * slots_a_row < count) | (rows % PHASE_STRIDE == 0), [int(self.state["settled"])]
        if looked_at.any():
            misfit = self._misfit(standard[looked_at], (unshifted[looked_at, None] + np.arange(count)) % count)
            memory = max(_CYCLES_REMEMBERED * count / slots_a_row / PHASE_STRIDE, PHASE_MEMORY)
            before += self._choose(misfit, memory).tolist()
        return (unshifted + np.array(before)[np.cumsum(looked_at)]) % count

    def __call__(self, centred: np.ndarray, rows: np.ndarray, seconds: np.ndarray | None) -> np.ndarray:
        """The season's part of each (row, seasonal channel) reading. `rows` count from the first new one."""
        standard, parts = centred / self._season.noise, []
        step = max(_VALUES_AT_ONCE // max(self._season.profile.shape), 1)
        for part in (slice(start, start + step) for start in range(0, len(rows), step)):
            if self._season.timed and seconds is not None:
                slots = self._by_the_clock(standard[part], seconds[part])
            else:
                slots = self._by_search(standard[part], rows[part])
            profile = self._season.profile[slots]
            parts.append(profile + np.clip(np.nan_to_num(centred[part] - profile), *leeway(self._season, slots)))
        return np.concatenate(parts)
