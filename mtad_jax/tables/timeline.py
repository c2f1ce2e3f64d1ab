"""Puts one entity's rows in time order, and says what was irregular about them."""

from collections.abc import Sequence

import numpy as np

from mtad_jax.support.clocks import HOUR, is_clock_change
from mtad_jax.tables.notes import note

LONGEST_FILLED_GAP = 10  # rows. Longer gaps are closed up: a long made-up stretch would mislead the model more.


def step_counts(seconds: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times between rows, and how often each comes."""
    return np.unique(np.concatenate([np.empty(0), *(np.diff(np.unique(one)) for one in seconds)]), return_counts=True)


def usual_step(steps: np.ndarray, counts: np.ndarray) -> float | None:
    """Their median, if four fifths keep to it."""
    if (total := counts.sum()) < 5:
        return None
    order = np.argsort(steps)
    middle = np.searchsorted(np.cumsum(counts[order]), [(total - 1) // 2, total // 2], side="right")
    typical = float(steps[order][middle].mean())
    return typical if counts[np.isclose(steps, typical, rtol=0.1, atol=0)].sum() / total >= 0.8 else None


def usual_interval(seconds: Sequence[np.ndarray]) -> float | None:
    """The time between rows, if it is regular."""
    return usual_step(*step_counts(seconds))


def rows_missing(step: np.ndarray, interval: float | None) -> np.ndarray:
    """How many rows to fill in for each step in time."""
    if interval is None:
        return np.zeros(np.shape(step), int)
    missing = np.nan_to_num(np.floor(step / interval + 0.25) - 1)
    return np.where((missing > 0) & (missing <= LONGEST_FILLED_GAP), missing, 0).astype(int)


def _unfolded(seconds: np.ndarray, interval: float | None) -> np.ndarray:
    """Local times repeat an hour in autumn. In a file that is otherwise in order, the second one follows the first."""
    back = np.flatnonzero(np.diff(seconds) < 0)
    if interval is None or not len(back) or not is_clock_change(seconds[back], seconds[back + 1], interval).all():
        return seconds
    return seconds + HOUR * np.searchsorted(back, np.arange(len(seconds)))


def arrange(
    seconds: np.ndarray, values: np.ndarray, interval: float | None, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """The readings in time order, with NaN rows for short gaps, and where each input row lies among them.

    A row that repeats the one before it, time and readings alike, shares its place.
    """
    seconds = _unfolded(seconds, interval)
    order = np.argsort(seconds, kind="stable")
    if (np.diff(order) != 1).any():
        note(
            "entities have unsorted times",
            name,
            f"{name}: the times aren't sorted. Rows are read in time order, and results keep the file's order.",
        )
    steps = np.diff(seconds[order])
    tied = np.flatnonzero(steps == 0)
    before, after = values[order[tied]], values[order[tied + 1]]
    copies = tied[((before == after) | (np.isnan(before) & np.isnan(after))).all(1)]
    if len(tied):
        note(
            "entities have duplicate times",
            name,
            f"{name}: {len(tied)} rows have a duplicate time. The {len(copies)} exact copies count "
            "once, and the others follow each other. If the rows are from several machines, pass "
            "--entity-column.",
        )
    missing = rows_missing(steps, interval)
    if interval is None and len(steps) > 5 and usual_interval([seconds]) is None:
        note(
            "entities have irregular times",
            name,
            f"{name}: the times are irregular. Rows are read as consecutive steps; resample them if that is wrong.",
        )
    elif interval and (odd := int(((steps > 0) & ~np.isclose(steps, interval, rtol=0.5, atol=0)).sum())):
        note(
            "entities have gaps in their times",
            name,
            f"{name}: the times are irregular in {odd} places, against the usual step of {interval:g}. "
            f"{missing.sum()} missing rows are filled in, and gaps of over {LONGEST_FILLED_GAP} rows "
            "are closed up.",
        )
    advance = 1 + missing
    advance[copies] = 0
    place = np.empty(len(order), int)
    place[order] = np.r_[0, np.cumsum(advance)]
    if (place == np.arange(len(place))).all():
        return values, place
    arranged = np.full((place.max() + 1, values.shape[1]), np.nan)
    arranged[place] = values
    return arranged, place
