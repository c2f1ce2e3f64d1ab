"""One entity's `Monitor`, fed as `mtad detect` feeds it, and its state as bytes."""

import itertools
import json
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtad_jax.conditions.watch import WHOLE_ENTITY, labels_by_row
from mtad_jax.engine.monitor import Context, Monitor, Rows
from mtad_jax.engine.trace import usual_range
from mtad_jax.service.arrivals import Arrival, under
from mtad_jax.service.naming import as_channels
from mtad_jax.service.store.model_store import StoredModel
from mtad_jax.service.store.row_log import Results
from mtad_jax.support import trees
from mtad_jax.support.trees import Arrays
from mtad_jax.tables import timeline
from mtad_jax.tables.parsing.texts import text_code


class Held(NamedTuple):
    """A condition holds from real row `start` up to `stop`. Its cause began at `since`, perhaps below 0."""

    kind: str
    channel: str | None
    start: int
    stop: int
    since: int
    all_repeat: bool  # whether every reading of its last row is that of the row before


class _Piece(NamedTuple):
    """An arrival as its monitor takes it. `place` is where each row that came lies, once short gaps are filled."""

    place: np.ndarray
    values: np.ndarray
    seconds: np.ndarray
    codes: np.ndarray


Scored = tuple[Results, list[Held]]


def _packed(arrays: Arrays) -> bytes:
    """`np.savez` makes a zip entry of each small array, which adds up over a thousand entities."""
    header = json.dumps([(name, array.dtype.str, array.shape) for name, array in arrays.items()]).encode()
    return b"".join([header, b"\n", *(array.tobytes() for array in arrays.values())])


def _unpacked(content: bytes) -> Arrays:
    offset, arrays = content.index(b"\n") + 1, {}
    for name, dtype, shape in json.loads(content[:offset]):
        arrays[name] = np.frombuffer(content, dtype, math.prod(shape), offset).reshape(shape).copy()
        offset += arrays[name].nbytes
    return arrays


class Scorer:
    """`learnt` has the keys of the series that the model was fitted on. It is None where rows have channels' names."""

    def __init__(self, model: StoredModel, member: str, learnt: frozenset[str] | None) -> None:
        self.fleet, self.layout, self.member, self._learnt = model.fleet, model.layout, member, learnt
        self.fitted, self._monitor = model.fleet.entities[member], Monitor(model.fleet, member)
        self._lockstep = model.lockstep
        self.identity = f"{model.name}:{member}:{model.fleet.settings.threshold}"
        self.columns = (*model.fleet.channels, *model.layout.text_columns)
        self._second, self._row = math.nan, np.full(len(model.fleet.channels), np.nan)

    def values_of(self, arrival: Arrival) -> np.ndarray:
        channels = self.fleet.channels
        if self._learnt is not None:
            return as_channels(arrival.columns, arrival.values, channels, self._learnt)
        return arrival.values if arrival.columns == channels else under(channels, [(arrival.columns, arrival.values)])

    def _with_gaps(self, seconds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where each row lies once short gaps are filled, and the times of all."""
        if len(seconds) == 1 and not seconds[0] - self._second > 1.5 * (self.layout.interval or math.inf):
            return np.zeros(1, int), seconds
        known = np.append(self._second, seconds)
        place = np.cumsum(1 + timeline.rows_missing(np.diff(known), self.layout.interval)) - 1
        if place[-1] < len(place):
            return place, seconds
        times = np.interp(np.arange(place[-1] + 1), np.append(-1, place), known)
        times[place] = seconds
        return place, times

    def _piece(self, arrival: Arrival) -> _Piece:
        given, (place, times) = self.values_of(arrival), self._with_gaps(arrival.seconds)
        values, codes = (
            np.full((len(times), width), np.nan) for width in (given.shape[1], len(self.layout.text_columns))
        )
        values[place] = given
        if codes.size:
            codes[place] = [list(map(text_code, row)) for row in arrival.texts_for(codes.shape[1])]
        return _Piece(place, values, times, codes)

    def _alone(self, piece: _Piece) -> Scored:
        times = None if np.isnan(piece.seconds[0]) else piece.seconds
        return self._scored(piece, *self._monitor.observe(piece.values, times, piece.codes))

    def score(self, arrival: Arrival) -> Scored:
        """Rows with and without times can't be mixed: see `stretches`."""
        return self._alone(self._piece(arrival))

    @staticmethod
    def score_together(scorers: Sequence["Scorer"], arrivals: Sequence[Arrival]) -> list[Scored]:
        """`score` for each, where those of one model that got a single row take it as a tick."""
        pieces, ticks, scored = list(map(Scorer._piece, scorers, arrivals)), defaultdict(list), dict[int, Scored]()
        for at, (scorer, piece) in enumerate(zip(scorers, pieces, strict=True)):
            if len(piece.values) == 1:
                ticks[scorer._lockstep, math.isnan(piece.seconds[0])].append(at)
        for (lockstep, untimed), own in ticks.items():
            if len(own) > 1:
                _, values, seconds, codes = map(np.concatenate, zip(*(pieces[at] for at in own), strict=True))
                tick = lockstep.observe(
                    [scorers[at]._monitor for at in own], values, None if untimed else seconds, codes
                )
                scored |= {at: scorers[at]._scored(pieces[at], *tick.of(row)) for row, at in enumerate(own)}
        return [scored.get(at) or scorers[at]._alone(piece) for at, piece in enumerate(pieces)]

    def _scored(self, piece: _Piece, rows: Rows, context: Context) -> Scored:
        fleet, place, times, given = self.fleet, piece.place, piece.seconds, piece.values[piece.place]
        before = np.vstack([self._row, given[:-1]])
        repeats = ((given == before) | np.isnan(given)).all(1)
        self._second, self._row, held = float(times[-1]), given[-1].copy(), []
        for one in context.conditions:
            start, stop, since = np.searchsorted(place, [one.start, one.stop, one.since]).tolist()
            name = None if one.column == WHOLE_ENTITY else self.columns[one.column]
            if stop > start:
                held.append(Held(one.kind, name, start, stop, min(since, one.since), bool(repeats[stop - 1])))
        labels = labels_by_row(context.conditions, self.columns, len(times))
        low, high = usual_range(self.fitted)
        results = Results(
            *(fleet.channels, fleet.targets, fleet.units, low),
            *(rows.score[place], rows.threshold[place], rows.is_anomaly[place], [labels[row] for row in place]),
            *(context.readings[place], context.season[place] + low, context.season[place] + high),
            rows.contribution[place],
            {name: part[place] for name, part in context.parts.items()},
        )
        return results, held

    def snapshot(self) -> bytes:
        state = {f"monitor:{name}": array for name, array in self._monitor.get_state().items()}
        return _packed(state | {"second": np.array(self._second), "row": self._row})

    def restore(self, snapshot: bytes) -> None:
        state = _unpacked(snapshot)
        self._monitor.set_state(trees.under("monitor", state))
        self._second, self._row = float(state["second"]), state["row"]


def stretches(arrival: Arrival) -> list[Arrival]:
    """Cut where rows begin or cease to have times."""
    cuts = (np.flatnonzero(np.diff(np.isnan(arrival.seconds))) + 1).tolist()
    edges = itertools.pairwise([0, *cuts, len(arrival.seconds)])
    return [arrival.only(np.arange(*edge)) for edge in edges] if cuts else [arrival]
