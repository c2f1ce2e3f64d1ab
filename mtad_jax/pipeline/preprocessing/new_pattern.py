"""Seasons follow a pattern that has moved: what is far out at one time of day, day after day, becomes expected there.

Weekdays and weekends are followed apart. Few cells are ever far out, so an entity's state lists only those.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from mtad_jax.pipeline.expectation.weekly import KINDS_OF_DAY, Grid
from mtad_jax.pipeline.preprocessing.new_level import fit_unit, with_accepted
from mtad_jax.pipeline.recent import block_sizes
from mtad_jax.pipeline.stacking import ragged, stack
from mtad_jax.pipeline.step import Block, Step
from mtad_jax.settings import Settings
from mtad_jax.support.clocks import DAY
from mtad_jax.support.trees import Arrays

_FIELDS = 4  # of a cell: its accepted offset, and the size, first day and visits of a change that isn't accepted yet


def _place(index: np.ndarray, slots: int | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first cell of that kind of day, and the slot in the day."""
    days, slot = np.divmod(index, slots)
    return KINDS_OF_DAY[1][days % 7] * slots, slot


def _as_table(listed: np.ndarray, cells: int, channels: int) -> np.ndarray:
    table = np.zeros((_FIELDS, cells * channels))
    table[:, listed[0].astype(int)] = listed[1:]
    return table.reshape(_FIELDS, cells, channels)


def _as_list(table: np.ndarray) -> np.ndarray:
    flat = table.reshape(_FIELDS, -1)
    places = np.flatnonzero((flat[0] != 0) | (flat[-1] != 0))
    return np.vstack([places, flat[:, places]])


def _marks(listed: np.ndarray, cells: int, channels: int) -> np.ndarray:
    """2 for the cells in which an offset may apply, and 1 for those that only wait for their next visit."""
    marks, places = np.zeros(cells, np.int8), listed[0].astype(int) // channels
    marks[places] = 1
    marks[np.add.outer(places[listed[1] != 0], (-1, 0, 1)).clip(0, cells - 1)] = 2
    return marks


def make_step(settings: Settings) -> Step | None:
    auto = settings.auto

    def fit(block: Block) -> tuple[Arrays, Block]:
        if not (is_timed := block.interval[0] < 1.5 * DAY).any():
            return {}, block
        by_entity = zip(block.wall_clock.T, block.interval[0], is_timed, strict=True)
        grids = [
            Grid.of(clock, interval, auto.slots)._asdict() if timed else {} for clock, interval, timed in by_entity
        ]
        return fit_unit(block, settings) | stack(grids, unpadded=None), block

    def stack_learnt(entities: Sequence[Arrays]) -> Arrays:
        absent = {"slots": np.array(0), "origin": np.array(0.0)}
        absent |= dict.fromkeys(("centre", "unit"), np.ones(settings.model.channels))
        return stack([absent | arrays for arrays in entities])

    def init(params: Arrays) -> Arrays:
        entities = len(params["slots"])
        cells, marks = [np.empty((1 + _FIELDS, 0))] * entities, np.zeros((entities, 2 * auto.slots), np.int8)
        return {"cells": ragged(cells), "marks": marks, "slot": np.full(entities, -1)}

    def visited(table: np.ndarray, left: np.ndarray, day: int, days_needed: float) -> np.ndarray:
        """Some cells after a day's visit, at which the readings lay `left` spreads from their first expectation."""
        offset, size, since, visits = table
        is_far, was_far = np.abs(left := left - offset) > auto.far, (visits > 0) & (left * size > 0)
        # Once a change has shown, a reading need only be nearer to it than to the expectation.
        goes_on = was_far & (is_far | (np.abs(left - size) < np.abs(left)))
        visits, since = np.where(goes_on, visits + 1, is_far), np.where(goes_on, since, day)
        size = np.where(goes_on, size + (left - size) / np.maximum(visits, 1), left)
        due = (visits >= auto.least_cycles) & (day - since >= days_needed) & (np.abs(size) > auto.far)
        offset = offset + np.where(due, size, 0)
        after = np.array([offset * (np.abs(offset) > auto.far / 2), size, since, visits * ~due])
        return np.where(np.isnan(left), table, after)

    def followed(listed: np.ndarray, by_row: Sequence[np.ndarray], slots: int, days_needed: float) -> tuple:
        """One entity's next cells, and its rows' offsets. `firsts` marks the rows that begin a slot."""
        left, moves, index, firsts = by_row
        table, offsets = _as_table(listed, 2 * slots, left.shape[1]), np.zeros(left.shape)
        days, (start, slot) = index // slots, _place(index, slots)
        near = (-1, 0, 1) if slots == auto.slots else (0,)
        # Each row sees the table as the slots before it left it, so pieces end where that could matter.
        cuts = np.flatnonzero((np.diff(days) != 0) | (np.diff(index) < 0) | moves[1:].any(1)) + 1
        for rows in itertools.starmap(slice, itertools.pairwise([0, *cuts, len(index)])):
            if (move := moves[rows.start]).any():  # a new level takes over the changes that it explains
                table[0] *= np.abs(table[0] - move) >= np.abs(move)
            visits = rows.start + np.flatnonzero(firsts[rows])
            before, cells = table[0].copy(), start[visits] + slot[visits]
            table[:, cells] = visited(table[:, cells], left[visits], days[rows.start], days_needed)
            around = [
                (table[0] if step <= 0 else before)[start[rows] + (slot[rows] + step).clip(0, slots - 1)]
                for step in near
            ]
            offsets[rows] = np.clip(np.nan_to_num(left[rows]), np.min(around, axis=0), np.max(around, axis=0))
        return _as_list(table), offsets

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        index, unit = Grid(params["slots"], params["origin"]).slot_of(block.wall_clock), params["unit"]
        left = block.deviation - params["centre"] - block.accepted / block.spread
        left = np.where(block.known, left / unit, np.nan)
        firsts = np.diff(index, axis=0, prepend=state["slot"][None]) != 0
        # Most entities have some cell listed, but few have one at this time of day.
        marks = state["marks"][np.arange(len(unit)), sum(_place(index, np.maximum(params["slots"], 1)))]
        is_far = (np.abs(left) > auto.far).any(-1)
        has_work = (np.maximum(marks, is_far) + firsts > 1).any(0) | block.moves.any((0, 2))
        # A day more than a change of level needs, so that one is accepted as that.
        days_needed = np.prod(block_sizes(block, settings), axis=0) * block.interval[0] / DAY + 1
        cells, marks, offsets = state["cells"].copy(), state["marks"].copy(), np.zeros(left.shape)
        for entity in np.flatnonzero(has_work & (params["slots"] > 0) & ~np.isnan(block.seconds[0])).tolist():
            by_row = left[:, entity], block.moves[:, entity] / unit[entity], index[:, entity], firsts[:, entity]
            slots = int(params["slots"][entity])
            cells[entity], offsets[:, entity] = followed(cells[entity], by_row, slots, days_needed[entity])
            marks[entity] = _marks(cells[entity], marks.shape[1], left.shape[2])
        block = with_accepted(block, offsets * unit * block.spread, params["centre"]) if offsets.any() else block
        return {"cells": cells, "marks": marks, "slot": index[-1]}, block

    return Step(step, None, init, fit, stack_learnt) if settings.data.seasons else None
