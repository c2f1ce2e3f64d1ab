"""Peaks and dips that come on the same day of every month, counted from its start or from its end."""

import numpy as np

from mtad_jax.pipeline import robust
from mtad_jax.pipeline.expectation.cycles import by_cycle, medians_over
from mtad_jax.pipeline.expectation.weekly import Grid
from mtad_jax.support.constants import Constants
from mtad_jax.support.trees import Arrays

ANCHORS = ("month_start", "month_end")
_DAYS, _HOURS = 31, 24


def slots_a_day(grid: Grid) -> np.ndarray:
    return np.minimum(grid.slots, _HOURS)


def month_indices(clock: np.ndarray, grid: Grid) -> np.ndarray:
    """Slots since 1970 in months of 31 days, for each of the `ANCHORS`."""
    day, slot = np.divmod(np.clip(grid.slot_of(clock), 0, 10**6 * grid.slots), grid.slots)
    month, slots = day.astype("M8[D]").astype("M8[M]"), slots_a_day(grid)
    first, last = ((month + np.timedelta64(later, "M")).astype("M8[D]").astype(int) - later for later in (0, 1))
    return (month.astype(int) * _DAYS + np.array([day - first, last - day])) * slots + slot * slots // grid.slots


def fit_month(left: np.ndarray, clock: np.ndarray, grid: Grid, auto: Constants) -> tuple[Arrays, np.ndarray]:
    """A cell counts if it is far out, on one side, in more months than chance would explain. The other cells are 0."""
    indices, slots = month_indices(clock, grid), _DAYS * int(slots_a_day(grid))
    learnt, explained = Arrays(), np.zeros(left.shape)
    if np.ptp(indices[0]) < slots:
        return learnt, explained
    centred, candidates = left - robust.median(left), []
    unit = robust.core_deviation(centred) + auto.floor * np.sqrt(robust.mean(centred**2))
    for index in indices:
        table, _, cell = by_cycle(centred / np.where(unit > 0, unit, 1), index, slots)
        # A busy hour is noisier, and would be far out in two months by chance.
        by_hour = np.maximum(robust.core_deviation(table.reshape(-1, slots // _DAYS, len(unit))), 1)
        sizes = table / np.tile(by_hour, (_DAYS, 1))
        (low, high), (whole, others) = robust.quantiles(sizes, 0.1, 0.9), medians_over(table)
        months = (~np.isnan(table)).sum(0)
        by_chance = slots * (np.abs(sizes) > auto.far).mean((0, 1)) ** (months - months // 5)
        counts = (np.maximum(low, -high) > auto.far) & (months > 1) & (by_chance < auto.unexplained)
        held_out = np.where(counts, others, 0).reshape(-1, len(unit))[cell] * unit
        candidates.append((np.where(counts, whole, 0), held_out))
    best = np.argmax([np.square(held_out).sum(0) for _, held_out in candidates], axis=0)
    for number, (anchor, (profile, held_out)) in enumerate(zip(ANCHORS, candidates, strict=True)):
        if len(channels := np.flatnonzero((best == number) & profile.any(0))):
            learnt |= {f"{anchor}:channels": channels, f"{anchor}:profile": profile[:, channels] * unit[channels]}
            explained[:, channels] = held_out[:, channels]
    return learnt, explained
