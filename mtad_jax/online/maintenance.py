"""Maintenance windows. Their rows never reach the steps, so they raise nothing and leave no trace."""

from collections.abc import Iterator, Sequence

import numpy as np

from mtad_jax.online.clock import RowBatch
from mtad_jax.online.events import Event
from mtad_jax.online.outputs import BY_CHANNEL, Context, Rows, Scored
from mtad_jax.pipeline.fleet import Fleet
from mtad_jax.support.by_channel import EVERY
from mtad_jax.support.spans import runs
from mtad_jax.tables.ranges import Range, Timekeeping


class Maintenance:
    def __init__(self, windows: Sequence[Range]) -> None:
        self.windows = sorted(windows)
        self._starts, self._ends = np.reshape([window[:2] for window in self.windows], (-1, 2)).T

    @classmethod
    def of(cls, fleet: Fleet) -> "Maintenance":
        clock = fleet.timekeeping or Timekeeping(fleet.settings.data.timezone)
        return cls(clock.windows(fleet.settings.alerts.maintenance))

    def __bool__(self) -> bool:
        return bool(self.windows)

    def _between(self, start: float, stop: float) -> Iterator[Range]:
        return (self.windows[index] for index in np.flatnonzero((self._starts <= stop) & (self._ends >= start)))

    def covers(self, entities: Sequence[str], counts: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Marks rows that lie end to end, by their seconds, or by their numbers if they have none."""
        covered = np.zeros(len(times), bool)
        for window in self._between(times.min(initial=np.inf), times.max(initial=-np.inf)):
            is_its = True if window.entity == EVERY else np.repeat([*map(window.is_of, entities)], counts)
            covered |= (times >= window.start) & (times <= window.end) & is_its
        return covered

    def outside(self, entity: str, start: float, stop: float) -> float:
        """The seconds between two times in which the entity wasn't in maintenance.

        >>> Maintenance([Range(2, 5), Range(4, 7), Range(8, 9, "other")]).outside("web", 0, 10)
        5.0
        """
        found, reached = 0.0, start
        for window in self._between(start, stop):
            if window.is_of(entity):
                found, reached = found + max(window.start - reached, 0), max(reached, window.end)
        return found + max(stop - reached, 0)


def rows_kept(batch: RowBatch, skipped: np.ndarray) -> RowBatch:
    """An entity may be left with none."""
    counts = np.bincount(np.arange(len(batch.counts)).repeat(batch.counts)[~skipped], minlength=len(batch.counts))
    return RowBatch(counts, *(part[~skipped] for part in batch[1:]))


def _renumbered(conditions: Sequence[Event], place: np.ndarray) -> Iterator[Event]:
    """From an entity's kept rows to all its rows. A condition lets go during a window, and holds again after it."""
    for event in conditions:
        start, is_held = int(place[max(event.start, 0)]) + min(event.start, 0), np.zeros(place[-1] + 1, bool)
        is_held[place[event.raised : event.end + 1]] = True
        yield from (event.renumbered(start, raised, stop - 1) for raised, stop in runs(is_held).tolist())


def with_rows_skipped(scored: Scored, batch: RowBatch, skipped: np.ndarray, thresholds: np.ndarray) -> Scored:
    """The outputs for the whole `batch`. A skipped row has a score of 0, its entity's threshold and no expectation."""

    def whole(kept: np.ndarray, filler: np.ndarray | float) -> np.ndarray:
        array = np.empty((len(skipped), *kept.shape[1:]), kept.dtype)
        array[skipped], array[~skipped] = filler, kept
        return array

    fillers: dict = {"threshold": thresholds.repeat(batch.counts)[skipped], "readings": batch.values[skipped]}
    fillers |= dict.fromkeys(("expected", "season"), np.nan)
    rows = Rows(**{name: whole(part, fillers.get(name, 0)) for name, part in scored.rows._asdict().items()})
    by_channel: dict = {name: whole(getattr(scored.context, name), fillers.get(name, 0)) for name in BY_CHANNEL}
    context = Context(
        **by_channel,
        parts={name: whole(part, 0) for name, part in scored.context.parts.items()},
        conditions=[],
        features=None if scored.context.features is None else whole(scored.context.features, 0),
    )
    bounds = [0, *batch.counts.cumsum().tolist()]
    conditions = {
        entity: list(_renumbered(events, np.flatnonzero(~skipped[bounds[entity] : bounds[entity + 1]])))
        for entity, events in scored.conditions.items()
    }
    return scored._replace(rows=rows, context=context, conditions=conditions, bounds=bounds)
