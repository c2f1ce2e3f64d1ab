"""Seasons follow a pattern that has moved: what is far out at one time of day, day after day, becomes expected there.

Weekdays and weekends are followed apart. Few cells are ever far out, so an entity's state lists only those.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtad_jax.pipeline.expectation.weekly import KINDS_OF_DAY, Grid
from mtad_jax.pipeline.filters import between, earlier
from mtad_jax.pipeline.preprocessing.new_level import fit_unit, with_accepted
from mtad_jax.pipeline.stacking import ragged, stack
from mtad_jax.pipeline.step import Block, Step
from mtad_jax.settings import Settings
from mtad_jax.support.clocks import DAY
from mtad_jax.support.trees import Arrays

_FIELDS = 4  # of a cell: its accepted offset, and the size, first day and visits of a change that isn't accepted yet
_NEAR = (-1, 0, 1)  # slots


class _Rows(NamedTuple):
    """(time, entity, ...) arrays."""

    left: np.ndarray  # spreads from the expectation, or NaN
    moves: np.ndarray  # of a new level, in spreads too
    slot: np.ndarray  # since 1970
    days: np.ndarray
    firsts: np.ndarray  # marks the rows that begin a slot


def _cells_around(index: np.ndarray, slots: np.ndarray, most_slots: int, steps: Sequence[int]) -> list[np.ndarray]:
    """The cells so many slots after each (time, entity) slot's, within its day. Coarser slots have no neighbours."""
    days, slot = np.divmod(index, slots)
    first = KINDS_OF_DAY[1][days % 7] * slots
    return [first + (between(slot + step * (slots == most_slots), 0, slots - 1) if step else slot) for step in steps]


def _joined(lists: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The places and the fields of some entities' cells, where each entity has `size` places."""
    joined = np.concatenate(lists.tolist(), axis=1)
    firsts = np.repeat(size * np.arange(len(lists)), [listed.shape[1] for listed in lists])
    return joined[0].astype(int) + firsts, joined[1:]


def _parted(places: np.ndarray, fields: np.ndarray, entities: int, size: int) -> np.ndarray:
    """The inverse of `_joined`. Each list is a copy, so that none keeps the others alive."""
    joined = np.vstack([places % size, fields])[:, order := places.argsort(kind="stable")]
    edges = np.searchsorted(places[order], size * np.arange(entities + 1)).tolist()
    return ragged(joined[:, start:stop].copy() for start, stop in itertools.pairwise(edges))


def _marks(cells: np.ndarray, has_offset: np.ndarray, entities: int, size: int) -> np.ndarray:
    """2 for the cells in which an offset may apply, and 1 for those that only wait for their next visit."""
    marks, (entity, cell) = np.zeros((entities, size), np.int8), np.divmod(cells, size)
    marks[entity, cell] = 1
    marks[entity[has_offset, None], between(cell[has_offset, None] + _NEAR, 0, size - 1)] = 2
    return marks


def make_step(settings: Settings) -> Step | None:
    auto, cell_count = settings.auto, 2 * settings.auto.slots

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
        cells, marks = [np.empty((1 + _FIELDS, 0))] * entities, np.zeros((entities, cell_count), np.int8)
        return {"cells": ragged(cells), "marks": marks, "slot": np.full(entities, -1)}

    def visited(table: np.ndarray, left: np.ndarray, day: np.ndarray, days_needed: np.ndarray) -> np.ndarray:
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

    def offsets_of(
        table: np.ndarray, around: np.ndarray, owners: np.ndarray, rows: _Rows, needed: np.ndarray
    ) -> np.ndarray:
        """Changes the (field, cell, channel) `table`, in which `around` has each row's cell between its neighbours."""
        offsets, is_moved = np.zeros(rows.left.shape), np.count_nonzero(rows.moves, (1, 2)) > 0
        # Each row sees the table as the slots before it left it, so pieces end where that could matter.
        turns = (rows.days[1:] != rows.days[:-1]) | (rows.slot[1:] < rows.slot[:-1])
        cuts = np.flatnonzero(turns.any(1) | is_moved[1:]) + 1
        for piece in itertools.starmap(slice, itertools.pairwise([0, *cuts, len(offsets)])):
            if is_moved[piece.start]:  # a new level takes over the changes that it explains
                move = rows.moves[piece.start, owners]
                table[0] *= np.abs(table[0] - move) >= np.abs(move)
            (previous, own, following), visits = around[:, piece], np.nonzero(rows.firsts[piece])
            ahead, cells = table[0, following], own[visits]
            given = rows.left[piece][visits], rows.days[piece][visits][:, None], needed[visits[1]]
            table[:, cells] = visited(table[:, cells], *given)
            here = table[0, own]
            near = table[0, previous], here, np.where((following == own)[..., None], here, ahead)
            left = np.where(np.isnan(rows.left[piece]), 0, rows.left[piece])
            offsets[piece] = between(left, np.min(near, axis=0), np.max(near, axis=0))
        return offsets

    def followed(lists: np.ndarray, rows: _Rows, slots: np.ndarray, days_needed: np.ndarray) -> tuple[np.ndarray, ...]:
        """Some entities' next lists and marks, and their rows' offsets. Only the cells in use are laid out."""
        entities, channels = rows.left.shape[1:]
        around = np.array(_cells_around(rows.slot, slots, auto.slots, _NEAR)) + cell_count * np.arange(entities)
        places, fields = _joined(lists, cell_count * channels)
        is_touched, (cell, channel) = np.zeros(entities * cell_count, bool), np.divmod(places, channels)
        is_touched[around] = is_touched[cell[np.isin(cell // cell_count, rows.moves.nonzero()[1])]] = True
        touched, is_laid_out = np.flatnonzero(is_touched), is_touched[cell]
        table = np.zeros((_FIELDS, len(touched), channels))
        table[:, touched.searchsorted(cell[is_laid_out]), channel[is_laid_out]] = fields[:, is_laid_out]
        offsets = offsets_of(table, touched.searchsorted(around), touched // cell_count, rows, days_needed)
        row, channel = np.nonzero((table[0] != 0) | (table[-1] != 0))
        places = np.concatenate([places[~is_laid_out], touched[row] * channels + channel])
        fields = np.concatenate([fields[:, ~is_laid_out], table[:, row, channel]], axis=1)
        marks = _marks(places // channels, fields[0] != 0, entities, cell_count)
        return _parted(places, fields, entities, cell_count * channels), marks, offsets

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        index, unit = Grid(params["slots"], params["origin"]).slot_of(block.wall_clock), params["unit"] * block.noisier
        left = block.deviation - params["centre"] - block.accepted / block.spread
        left = np.where(block.known, left / unit, np.nan)
        firsts, slots = index != earlier(index, state["slot"]), np.maximum(params["slots"], 1)
        if block.holiday.size:  # which says nothing of where its weekday's pattern has gone
            firsts &= ~block.holiday
        # Most entities have some cell listed, but few have one at this time of day.
        marks = state["marks"][np.arange(len(slots)), _cells_around(index, slots, auto.slots, [0])[0]]
        has_work = (np.maximum(marks, (np.abs(left) > auto.far).any(-1)) + firsts > 1).any(0) | block.moves.any((0, 2))
        state = state | {"slot": index[-1]}
        if not len(busy := np.flatnonzero(has_work & (params["slots"] > 0) & ~np.isnan(block.seconds[0]))):
            return state, block
        # A day more than a change of level needs, so that one is accepted as that.
        days_needed = block.patience.rows * block.patience.majority * (block.interval[0, :, None] / DAY) + 1
        rows = _Rows._make(part[:, busy] for part in (left, block.moves / unit, index, index // slots, firsts))
        cells, marks, offsets = state["cells"].copy(), state["marks"].copy(), np.zeros(left.shape)
        cells[busy], marks[busy], offsets[:, busy] = followed(cells[busy], rows, slots[busy], days_needed[busy])
        block = with_accepted(block, offsets * unit * block.spread, params["centre"]) if offsets.any() else block
        return state | {"cells": cells, "marks": marks}, block

    return Step(step, None, init, fit, stack_learnt) if settings.data.seasons else None
