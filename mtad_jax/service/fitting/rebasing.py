"""Rewrites the rows before an accepted change as if it had always held.

Learning only from the rows since would lose the week's pattern, and learning from both levels would make all that lies
between them normal.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from mtad_jax.pipeline import robust
from mtad_jax.pipeline.expectation.trend import fit_slopes
from mtad_jax.pipeline.expectation.weekly import KINDS_OF_DAY
from mtad_jax.support.clocks import DAY
from mtad_jax.support.constants import Constants

_SLOT_SECONDS, _ROWS_A_SLOT = 1800.0, 5  # at least
_FEWEST_ROWS, ROWS_FOR_A_GAIN = 10, 100
_TAIL = 0.01


class Channel(NamedTuple):
    """One channel's rows. `values` are changed in place, and `clock` is the time of the wall clock."""

    values: np.ndarray
    seconds: np.ndarray
    clock: np.ndarray
    interval: float

    def slots(self, seconds: float) -> np.ndarray:
        return (self.clock % DAY // seconds).astype(int)

    @property
    def coarse_slots(self) -> np.ndarray:
        return self.slots(max(_SLOT_SECONDS, _ROWS_A_SLOT * self.interval))


def _medians(values: np.ndarray, cells: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """For every row, the median of those `rows` that share its cell. NaN if none does."""
    known, table = rows & ~np.isnan(values), np.full(cells.max() + 1, np.nan)
    found = pl.DataFrame({"cell": cells[known], "value": values[known]}).group_by("cell").median()
    table[found["cell"].to_numpy()] = found["value"].to_numpy()
    return table[cells]


def _pattern(channel: Channel, values: np.ndarray, slots: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """What those rows read at each row's time of day, on its kind of day if they have that."""
    is_weekend = KINDS_OF_DAY[1][(channel.clock // DAY).astype(int) % 7]
    found = _medians(values, 2 * slots + is_weekend, rows)
    for cells in (slots, 0 * slots):
        found = np.where(np.isnan(found), _medians(values, cells, rows), found)
    return found


def _variance(values: np.ndarray) -> float:
    return float(np.clip(values, *np.quantile(values, [_TAIL, 1 - _TAIL])).var())


def undone_after(channel: Channel, before: np.ndarray, during: np.ndarray, after: np.ndarray) -> float | None:
    """The last time at which the level was that `during` the change, if it has since gone back to that `before`."""
    left = channel.values - _pattern(channel, channel.values, channel.coarse_slots, before)
    before, during, after = (rows & ~np.isnan(left) for rows in (before, during, after))
    if min(before.sum(), after.sum()) < _FEWEST_ROWS or not during.any():
        return None
    shift, times = np.median(left[during]), channel.seconds[after]
    is_near = np.abs(left[after] - shift) < np.abs(left[after])
    is_latest = times >= max(times.max() - DAY, np.quantile(times, 2 / 3))
    if shift**2 < Constants().far ** 2 * _variance(left[before]) / 4 or is_near[is_latest].mean() > 0.25:
        return None
    order = np.argsort(times)
    lead = np.cumsum(np.where(is_near[order], 1, -1))
    return float(times[order][lead.argmax()])


def _slopes(channel: Channel, before: np.ndarray, after: np.ndarray) -> tuple[float, float]:
    """Both 0, unless either stretch has a trend."""

    def sorted_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(seconds := channel.seconds[rows])
        return channel.values[rows][order], seconds[order]

    parts = [sorted_rows(rows) for rows in (before, after)]
    earlier, later = (float(fit_slopes(values[:, None], seconds, Constants())[0]) for values, seconds in parts)
    values, seconds = parts[1]
    if len(values) < ROWS_FOR_A_GAIN or not np.ptp(seconds):
        return earlier, earlier
    return earlier, later or (earlier and float(np.polyfit(seconds - seconds[0], values, 1)[0]))


def rebase(channel: Channel, start: float, before: np.ndarray, after: np.ndarray) -> None:
    """Moves and stretches the rows until `start`, so that those `before` match those `after`, hour for hour."""
    before, after = (rows & ~np.isnan(channel.values) for rows in (before, after))
    if before.sum() < _FEWEST_ROWS or not after.any():
        return
    is_old, since = channel.seconds < start, channel.seconds - start
    earlier, later = _slopes(channel, before, after)
    level = channel.values - since * np.where(is_old, earlier, later)
    old, new = (_pattern(channel, level, channel.coarse_slots, rows) for rows in (before, after))
    was, now = (
        pattern[after].var() + _variance((level - pattern)[rows]) for pattern, rows in ((old, before), (new, after))
    )
    gain = (now / was) ** 0.5 if was > 0 and after.sum() >= ROWS_FOR_A_GAIN else 1.0
    moved = new[after].mean() + gain * (level - old[after].mean()) + since * later
    if channel.values[before | after].min() >= 0:
        moved = np.maximum(moved, 0)
    channel.values[is_old] = moved[is_old]


def repeat_earlier(channel: Channel, before: np.ndarray, during: np.ndarray, days: np.ndarray) -> None:
    """Adds what the rows `during` a routine had beyond those `before`, to the same times of those `days`' rows."""
    if np.count_nonzero(before & ~np.isnan(channel.values)) < _FEWEST_ROWS:
        return
    slots = channel.slots(channel.interval)
    left = channel.values - _pattern(channel, channel.values, slots, before)
    channel.values[days] += np.nan_to_num(_medians(left, slots, during))[days]


def as_rises(counter: np.ndarray) -> np.ndarray:
    """A reset, and the first row, get the usual rise."""
    rises = np.diff(counter, prepend=np.nan)
    usual = np.nan_to_num(robust.median(np.where(rises >= 0, rises, np.nan)[:, None])[0])
    return np.where(rises >= 0, rises, usual)
