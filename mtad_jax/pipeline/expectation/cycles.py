"""Readings laid out by cycle and slot, and each entity's profile over a cycle, stacked for looking up."""

from collections.abc import Sequence

import numpy as np

from mtad_jax.pipeline.stacking import ragged
from mtad_jax.support.trees import Arrays


def by_cycle(values: np.ndarray, index: np.ndarray, slots: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (cycle, slot, channel) means, with NaN where there is no reading; the cycles' numbers; each row's cell."""
    cycles, cycle = np.unique(index // slots, return_inverse=True)
    cell, known = cycle * slots + index % slots, np.isfinite(values)
    parts = (np.where(known, values, 0), known)
    total, count = (
        np.stack([np.bincount(cell, weights, len(cycles) * slots) for weights in part.T], -1) for part in parts
    )
    means = np.where(count > 0, total / np.maximum(count, 1), np.nan)
    return means.reshape(len(cycles), slots, -1).astype(np.float32), cycles, cell


def medians_over(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The median cycle, and for each cycle the median of the others. Both are NaN where there is none.

    >>> [part.tolist() for part in medians_over(np.array([1.0, 5, 2, np.nan]))]
    [2.0, [3.5, 1.5, 3.0, 2.0]]
    """
    ordered, count = np.sort(table, axis=0), (~np.isnan(table)).sum(0, keepdims=True)

    def at(rank: np.ndarray) -> np.ndarray:
        return np.take_along_axis(ordered, np.clip(rank, 0, len(table) - 1), 0)

    whole = (at((count - 1) // 2) + at(count // 2)) / 2
    low, high = (np.where(table > at(rank), at(rank), at(rank + 1)) for rank in ((count - 2) // 2, (count - 1) // 2))
    return whole[0], np.where(np.isnan(table), whole, np.where(count > 1, (low + high) / 2, np.nan))


def stack_profiles(name: str, profiles: Sequence[np.ndarray], channels: Sequence[np.ndarray], width: int) -> Arrays:
    """Profiles are (..., slot, channel), and too unlike to pad. So all entities share one array of them all."""
    first, cells, taken = np.full((len(profiles), width), -1), [], 0
    for entity, (profile, chosen) in enumerate(zip(profiles, channels, strict=True)):
        first[entity, chosen] = taken + np.arange(len(chosen)) * profile.shape[-2]
        cells.append(profile.swapaxes(-1, -2).reshape(*profile.shape[:-2], profile.shape[-1] * profile.shape[-2]))
        taken += cells[-1].shape[-1]
    shared = np.concatenate([*cells, np.zeros((*cells[0].shape[:-1], 1))], axis=-1, dtype=np.float32)
    lengths = np.array([profile.shape[-2] for profile in profiles])
    return {name: ragged([shared] * len(profiles)), f"{name}_first": first, f"{name}_length": lengths}


def look_up(params: Arrays, name: str, index: np.ndarray) -> np.ndarray:
    """From (time, entity) slots to (..., time, entity, channel) values, which are 0 in a channel without a profile."""
    first = params[f"{name}_first"]
    cells = first + (index % params[f"{name}_length"])[..., None] * (first >= 0)
    return params[name][0].take(cells, axis=-1).astype(float)
