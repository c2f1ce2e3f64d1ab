"""Where in its season each new row lies.

Timestamps say so, give or take an hour: after a change of the clocks, a pattern may follow either local time or UTC.
Without timestamps, every phase is a candidate. Either way, the candidate that has fitted the recent rows best wins.
"""

import itertools

import numpy as np

from mtad_jax.legacy.preprocessing.seasons import PHASE_MEMORY, PHASE_STRIDE, leeway_from
from mtad_jax.pipeline.stacking import ragged
from mtad_jax.support.clocks import DAY, HOUR, clock_changes, near_clock_change
from mtad_jax.support.decay import decayed_sums
from mtad_jax.support.trees import Arrays

_CYCLES_REMEMBERED = 2
_MOST_PER_CHANNEL = 12.0  # of one row's misfit, so that a fault says little about the phase
_RELUCTANCE = 2.0  # to leave the settled phase
_VALUES_AT_ONCE = 2**21
_CLOCKS = np.array([0, -HOUR, HOUR])  # on time, and an hour either way


def init(entities: int) -> Arrays:
    """Each candidate's recent misfit, which is empty until a row says what the candidates are, and the best of them."""
    return {"misfit": ragged([np.empty(0)] * entities), "settled": np.zeros(entities, int)}


def _beyond_best(distance: np.ndarray, channels: int | np.ndarray) -> np.ndarray:
    """For each candidate on the last axis, its distance beyond the best one's and beyond what noise would explain."""
    excess = distance - distance.min(-1, keepdims=True) - np.sqrt(channels)
    return np.clip(excess, 0, _MOST_PER_CHANNEL * channels)


def _profiles_at(season: Arrays, slots: np.ndarray) -> np.ndarray:
    """From (..., entity) slots to (..., entity, seasonal channel) values. The padding's mean nothing."""
    firsts = season["first_cell"] + slots % season["count"] * season["width"]
    return season["profiles"][0].take(firsts[..., None] + np.arange(season["channels"].shape[1]), mode="clip")


def _by_the_clock(
    season: Arrays, state: Arrays, standard: np.ndarray, seconds: np.ndarray
) -> tuple[Arrays, np.ndarray]:
    rows_a_day, (origin, slot, count) = (
        DAY / season["interval"],
        (season[name][:, None] for name in ("origin", "slot", "count")),
    )
    slots = np.floor((seconds[..., None] + _CLOCKS - origin) / slot + 0.5).astype(int) % count
    profiles = _profiles_at(season, slots.swapaxes(1, 2)).swapaxes(1, 2) / season["noise"][:, None]
    misfit = _beyond_best(np.nansum((standard[:, :, None] - profiles) ** 2, -1), season["width"][:, None])

    recent, settled = list(state["misfit"]), state["settled"].copy()
    for entity in (entity for entity, misfits in enumerate(recent) if len(misfits) != len(_CLOCKS)):
        changed = len(clock_changes(*sorted([season["last_second"][entity], seconds[0, entity]])))
        against = _RELUCTANCE if changed else _MOST_PER_CHANNEL * season["width"][entity] * rows_a_day[entity] / 4
        recent[entity], settled[entity] = against * (_CLOCKS != 0), 0
    # While the clocks may be changing, each row is judged alone, and settles nothing.
    unsure, kept = near_clock_change(seconds), 1 - 1 / np.maximum(_CYCLES_REMEMBERED * rows_a_day, 1)
    last, edges = np.array(recent), [0, *(np.flatnonzero(np.diff(unsure, axis=0).any(1)) + 1), len(seconds)]
    for start, stop in itertools.pairwise(edges):
        total, alone = misfit[start:stop], unsure[start]
        for memory in set(kept[~alone].tolist()):
            alike = ~alone & (kept == memory)
            total[:, alike] = decayed_sums(total[:, alike], memory, last[alike])
        reluctance = _RELUCTANCE * (np.arange(len(_CLOCKS)) != settled[:, None])
        total += reluctance * alone[:, None]
        last, settled = np.where(alone[:, None], reluctance, total[-1]), np.where(alone, settled, total[-1].argmin(1))
    return {"misfit": ragged(last), "settled": settled}, np.take_along_axis(slots, misfit.argmin(-1)[..., None], -1)[
        ..., 0
    ]


def _by_search(season: Arrays, state: Arrays, standard: np.ndarray, rows: np.ndarray) -> tuple[Arrays, np.ndarray]:
    counts, slots_a_row = season["count"], np.where(season["timed"], season["interval"], 1) / season["slot"]
    unshifted = np.floor(rows * slots_a_row - ~season["timed"] * season["origin"] / season["slot"] + 0.5).astype(int)
    looked_at = (rows * slots_a_row < counts) | (rows % PHASE_STRIDE == 0)
    recent, settled = state["misfit"].copy(), state["settled"].copy()
    for entity in np.flatnonzero(np.array([*map(len, recent)]) != counts).tolist():
        # The first candidate is that these rows follow the training rows.
        recent[entity], settled[entity] = _RELUCTANCE * (np.arange(counts[entity]) > 0), 0
    shifts = np.tile(settled, (len(rows), 1))
    for entity in np.flatnonzero(looked_at.any(0)).tolist():
        count, width, chosen = counts[entity], season["width"][entity], looked_at[:, entity]
        readings, profile = (
            standard[chosen, entity, :width],
            season["profiles"][0][season["first_cell"][entity] :][: count * width].reshape(count, width)
            / season["noise"][entity, :width],
        )
        distance = np.c_[np.isfinite(readings), np.nan_to_num(readings)] @ np.c_[profile**2, -2 * profile].T
        misfit = np.take_along_axis(distance, (unshifted[chosen, entity, None] + np.arange(count)) % count, 1)
        memory = max(_CYCLES_REMEMBERED * count / slots_a_row[entity] / PHASE_STRIDE, PHASE_MEMORY)
        total = decayed_sums(_beyond_best(misfit, width), 1 - 1 / memory, recent[entity])
        shifts[:, entity] = np.append(settled[entity], total.argmin(1))[np.cumsum(chosen)]
        recent[entity] = total[-1].copy()
    return {"misfit": recent, "settled": shifts[-1]}, (unshifted + shifts) % counts


def seasonal_part(
    params: Arrays, state: Arrays, readings: np.ndarray, rows: np.ndarray, seconds: np.ndarray
) -> tuple[Arrays, np.ndarray]:
    """The season's part of (time, entity, channel) readings. `rows` count from each entity's first new one."""
    if not params["width"].any():
        return {}, np.zeros(readings.shape)
    state, part = {name: state[name].copy() for name in ("misfit", "settled")}, np.zeros(readings.shape)
    timed = params["timed"] & ~np.isnan(seconds[0])
    for find_slots, clock, chosen in ((_by_the_clock, seconds, timed), (_by_search, rows, ~timed)):
        if not len(entities := np.flatnonzero(chosen & (params["width"] > 0))):
            continue
        season = {name: array[entities] for name, array in params.items()}
        cells, is_real = (entities[:, None], season["channels"]), season["channels"] >= 0
        size = max(
            _VALUES_AT_ONCE // max(season["channels"].size * season["shifts"].shape[1], season["count"].max()), 1
        )
        for piece in (slice(start, start + size) for start in range(0, len(readings), size)):
            centred = readings[piece, *cells] - params["mean"][cells]
            standard = np.clip(centred / season["noise"], -1e3, 1e3)  # the padding's noise is NaN
            before = {name: array[entities] for name, array in state.items()}
            after, slots = find_slots(season, before, standard, clock[piece, entities])
            state["misfit"][entities], state["settled"][entities] = after["misfit"], after["settled"]
            shifted = _profiles_at(season, season["shifts"].T[:, None] + slots)
            found = shifted[0] + np.clip(np.nan_to_num(centred - shifted[0]), *leeway_from(shifted, season["noise"]))
            part[piece, entities[is_real.nonzero()[0]], season["channels"][is_real]] = found[:, is_real]
    return state, part
