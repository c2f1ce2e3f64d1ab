"""Learns each channel's daily or weekly pattern. Without timestamps, the period is found in the rows.

A channel gets a pattern only if that predicts its held-out days. Training rows get the pattern of the other days,
so that they are no closer to it than new rows will be.
"""

from collections.abc import Iterator

import numpy as np
import scipy

from mtad_jax.pipeline.expectation.cycles import by_cycle
from mtad_jax.pipeline.preprocessing.learnt import Season
from mtad_jax.support.clocks import DAY, HOUR, clock_changes

_MOST_SLOTS = 2880
_LEAST_CYCLES = 3
_SHORTEST_PERIOD, _LONGEST_PERIOD = 48, 20_160  # rows; a shorter cycle is found at one of its multiples
_LEAST_CORRELATION = 0.5
_WIDTHS = (1, 3, 9, 27, 81)  # slots, of the smoothing
_KINDS_OF_DAY = ((0,) * 7, (0, 0, 1, 1, 0, 0, 0), tuple(range(7)))  # from Thursday, as 1970 began
_RICHER_MUST_LEAVE = 0.8  # of the error, for more kinds of day to be worth it
_LATE_SECONDS, _STEEP = 300, 4.0  # the latter in deviations of the noise
PHASE_STRIDE = 8  # once a search among all phases has seen a whole cycle, it looks at one row in this many
PHASE_MEMORY = 200  # the fewest such rows that it remembers, and so takes to catch up
_STEADY_SLIP = 0.9  # the correlation of the cycles' lateness with their order
_VALUES_AT_ONCE = 2**20
_SMALLEST_SCALE = 1e-25  # that float32 holds with room to spare


NO_SEASON = Season(
    np.empty(0, int), np.empty((1, 0), np.float32), np.empty(0), np.empty(0, bool), *map(np.array, (1.0, 0.0, False))
)


def nearby(season: Season) -> list[int]:
    """The shifts at which `leeway_from` reads a profile: none, two far ones, and those by which a step may be late."""
    near = max(round(_LATE_SECONDS / float(season.slot)), 1) if season.timed else 1
    return [0, -4 * near, 4 * near, *range(-near, near + 1)]


def leeway_from(shifted: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    middle, low, high, across = shifted[0], shifted[3:].min(0), shifted[3:].max(0), np.abs(shifted[1] - shifted[2])
    # A short job has no step across it.
    steep = (high - low > _STEEP * noise) & (across > (high - low) / 2) & (across < 2 * (high - low))
    return (low - middle) * steep, (high - middle) * steep


def leeway(season: Season, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far below and above its profile each of the slots may be, because a steep step may come early or late."""
    distinct, back = np.unique(slots, return_inverse=True)
    low, high = leeway_from(
        season.profile.take(np.add.outer(nearby(season), distinct) % len(season.profile), 0), season.noise
    )
    return low[back], high[back]


def _row_period(values: np.ndarray) -> int:
    """The lag at which some channels best repeat, or 0."""
    longest = min(len(values) // (_LEAST_CYCLES + 1), _LONGEST_PERIOD)
    if longest <= _SHORTEST_PERIOD + 1:
        return 0
    length, total = scipy.fft.next_fast_len(len(values) + longest), np.zeros(longest)
    for column in values.T:
        known = column[np.isfinite(column)]
        if len(known) and (deviation := known.std()):
            standard = np.nan_to_num(np.clip((column - known.mean()) / deviation, -8, 8)).astype(np.float32)
            echo = scipy.fft.irfft(np.abs(scipy.fft.rfft(standard, length)) ** 2, length)[:longest]
            correlation = echo / echo[0] / (1 - np.arange(longest) / len(values))
            rebound = np.minimum(correlation, correlation - np.minimum.accumulate(correlation))
            total += correlation * (rebound[_SHORTEST_PERIOD:].max() > _LEAST_CORRELATION)
    rebound = np.where(total > np.minimum.accumulate(total), total, 0)[_SHORTEST_PERIOD:]
    if rebound.max() <= 0:
        return 0
    # Multiples of the period do about as well as it does, and leave fewer cycles to learn from.
    first = int(np.argmax(rebound >= 0.9 * rebound.max())) + _SHORTEST_PERIOD
    first += int(total[first : first + first // 4].argmax())
    times = max((longest - 1) // (first + first // 20), 1)  # the farthest multiple tells the period most finely
    reach = min(times * (first // 20), first // 3)
    far = times * first - reach + int(total[times * first - reach : times * first + reach + 1].argmax())
    return next(
        round(far * k / times) for k in range(1, times + 1) if abs(far * k / times - round(far * k / times)) < 0.1 * k
    )


def _median(days: np.ndarray) -> np.ndarray:
    """Over the first axis, past NaN, and many times as fast as NumPy's."""
    ordered, count = np.sort(days, axis=0), np.isfinite(days).sum(0, keepdims=True)
    low, high = (np.take_along_axis(ordered, np.maximum(rank, 0), 0)[0] for rank in ((count - 1) // 2, count // 2))
    return (low + high) / 2


def _profiles(table: np.ndarray, kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean day of each kind, and for each day the mean of the others of its kind. Outliers count for little."""
    by_kind, held_out = np.full((7, *table.shape[1:]), np.nan, np.float32), np.empty_like(table)
    for kind in np.unique(kinds):
        days = table[kinds == kind]
        middle, known = _median(days), np.isfinite(days)
        reach = 5 * _median(np.abs(days - middle)[:, :: 1 + days[..., 0].size // 2000].reshape(-1, days.shape[2]))
        # Where the days differ much from one another, as on a steep edge, that is no outlier.
        reach = np.fmax(reach, 5 * _median(np.abs(days - middle)))
        tame, count = np.where(known, np.clip(days, middle - reach, middle + reach), 0), known.sum(0, dtype=np.float32)
        with np.errstate(invalid="ignore", divide="ignore"):
            by_kind[kind], held_out[kinds == kind] = tame.sum(0) / count, (tame.sum(0) - tame) / (count - known)
    return by_kind, held_out


def _errors(left: np.ndarray) -> np.ndarray:
    """The mean squares of what is left and of its steps, (2, channel), without the worst days."""
    parts = [left, np.diff(left, axis=1) if left.shape[1] > 1 else left]
    by_day = np.sort([np.square(np.where(np.isnan(part), 0, part)).mean(1) for part in parts], axis=1)
    return by_day[:, : len(left) - (len(left) + 5) // 10].mean(1) + 1e-12


def _candidates(table: np.ndarray, days: np.ndarray, timed: bool) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For each way to group and smooth the days: the grouping's number, the week's profile, and the held-out days."""
    week = held_out = np.zeros(1, np.float32)
    for grouping, kinds in enumerate(map(np.array, _KINDS_OF_DAY[: 3 if timed else 1])):
        if np.bincount(kinds[days % 7], minlength=kinds.max() + 1).min() < 2:
            return
        by_kind, others = _profiles(table, kinds[days % 7])
        week, held_out = (
            np.where(np.isnan(by_kind[kinds]), week, by_kind[kinds]),
            np.where(np.isfinite(others), others, held_out),
        )
        for width in (width for width in _WIDTHS if width == 1 or 12 * width <= table.shape[1]):
            smoothed = [scipy.ndimage.uniform_filter1d(table, width, axis=1, mode="wrap") for table in (week, held_out)]
            yield grouping, smoothed[0], smoothed[1]


def _best(table: np.ndarray, days: np.ndarray, timed: bool) -> tuple[np.ndarray, ...]:
    """For each channel: whether a pattern earns its place, whether it is weekly, its week, and its held-out days."""
    plain, least = _errors(table), np.full(table.shape[2], np.inf)
    chosen, weekly = np.zeros((2, table.shape[2]), bool)
    best_week, best_days = np.zeros((7, *table.shape[1:]), np.float32), np.zeros_like(table)
    for grouping, week, held_out in _candidates(table, days, timed):
        level, step = _errors(table - held_out) / plain
        smooth, sharp = (level < 0.45) & (step < 1.2), (step < 0.4) & (level < 1.05)
        earns = smooth | sharp if timed else (level < 0.15) & (step < 1.2)  # a phase that is searched for can be lost
        cost = np.log(level) + np.log(step) - grouping * np.log(_RICHER_MUST_LEAVE)
        better = earns & (cost < least)
        best_week[..., better], best_days[..., better] = week[..., better], held_out[..., better]
        least[better], chosen[better], weekly[better] = cost[better], True, grouping > 0
    return chosen, weekly, best_week, best_days


def _slips(season: Season, left: np.ndarray, index: np.ndarray) -> bool:
    """Whether each cycle comes later, or each earlier, than the last, as when the period is no whole number of rows.

    New rows would then leave the pattern by more than the noise before the phase caught up.
    """
    slots = len(season.profile)
    slope = (np.roll(season.profile, -1, 0) - np.roll(season.profile, 1, 0)) / (2 * season.noise)
    slopes, cycle = np.isfinite(left) * slope[index % slots], index // slots - index.min() // slots
    weight = np.bincount(cycle, np.square(slopes).sum(1))
    whole = np.flatnonzero(weight > weight.max() / 2)
    lateness = np.bincount(cycle, (slopes * np.nan_to_num(left / season.noise)).sum(1))[whole] / weight[whole]
    if len(whole) < _LEAST_CYCLES or not np.ptp(lateness):
        return False
    behind = abs(np.polyfit(whole, lateness, 1)[0]) * PHASE_STRIDE * PHASE_MEMORY / (slots * season.slot)
    lost = behind * np.sqrt(np.square(slope).mean(0).max())
    return bool(abs(np.corrcoef(whole, lateness)[0, 1]) > _STEADY_SLIP and lost > 1)


def _on_the_last_clock(values: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Where the pattern moves by an hour at a change of the clocks, the times before that move with it."""
    for change in clock_changes(seconds.min() + DAY, seconds.max() - DAY):
        means = []
        for near in (
            (seconds < change) & (seconds > change - 7 * DAY),
            (seconds > change) & (seconds < change + 7 * DAY),
        ):
            hourly = (
                by_cycle(values[near], (seconds[near] // HOUR).astype(int), 24)[0]
                if near.any()
                else np.zeros((1, 24, 1))
            )
            middle = np.nan_to_num(np.nansum(hourly, 0) / np.maximum(np.isfinite(hourly).sum(0), 1))
            means.append(middle - middle.mean(0))
        misfit = {hours: ((np.roll(means[0], hours, 0) - means[1]) ** 2).sum() for hours in (0, -1, 1)}
        if misfit[best := min(misfit, key=misfit.__getitem__)] < misfit[0] / 2:
            seconds = seconds + best * HOUR * (seconds < change)
    return seconds


def fit_season(values: np.ndarray, seconds: np.ndarray | None, interval: float) -> tuple[Season | None, np.ndarray]:
    """The season, and the (row, channel) part of the training rows that it explains."""
    explained, count = np.zeros(values.shape), np.maximum(np.isfinite(values).sum(0), 1)
    centred = values - np.nansum(values, 0) / count
    scale = np.sqrt(np.nansum(centred**2, 0) / count)
    standard = centred / np.where(scale > 0, scale, 1)
    timed = seconds is not None and interval <= DAY and np.ptp(seconds) + interval >= _LEAST_CYCLES * DAY
    if seconds is not None and timed:
        clock, cycle, slots = _on_the_last_clock(standard, seconds), DAY, min(round(DAY / interval), _MOST_SLOTS)
    elif cycle := _row_period(standard):
        clock, slots = np.arange(-len(values), 0), min(cycle, _MOST_SLOTS)
    else:
        return None, explained
    slot = cycle / slots
    origin = (
        slot * np.angle(np.exp(2j * np.pi * (clock % slot) / slot).mean()) / (2 * np.pi)
    )  # so that jitter moves no row
    index = np.floor((clock - origin) / slot + 0.5).astype(int)
    if len(np.unique(index // slots)) * slots > 10 * len(values):  # the rows cover too little of their days
        return None, explained

    parts = []
    for block in np.array_split(np.arange(len(scale)), min(-(-values.size // _VALUES_AT_ONCE), len(scale))):
        table, days, cell = by_cycle(standard[:, block], index, slots)
        chosen, weekly, week, held_out = _best(table, days, timed)
        seasonal = block[chosen]
        explained[:, seasonal] = held_out.reshape(-1, len(block))[:, chosen][cell] * scale[seasonal]
        parts.append((seasonal, weekly[chosen], week[..., chosen].T))
    channels, weekly, week = map(np.concatenate, zip(*parts, strict=True))
    if not len(channels):
        return None, explained
    profile = week.T[: 7 if weekly.any() else 1].reshape(-1, len(channels)) * scale[channels]
    if _SMALLEST_SCALE < scale[channels].min() <= scale[channels].max() < 1 / _SMALLEST_SCALE:
        profile = profile.astype(np.float32)  # it is the largest part of a model
    left = centred[:, channels] - explained[:, channels]
    noise = np.sqrt(np.nansum(left**2, 0) / count[channels]) + 0.01 * scale[channels]
    season = Season(channels, profile, noise, weekly, *map(np.array, (float(slot), float(origin), timed)))
    if not timed and _slips(season, left, index):
        return None, np.zeros(values.shape)
    for rows in np.array_split(np.arange(len(left)), -(-left.size // _VALUES_AT_ONCE)):
        explained[rows[:, None], channels] += np.clip(np.nan_to_num(left[rows]), *leeway(season, index[rows]))
    return season, explained
