"""The steps that scoring went on without, which are asked for again until they come or are given up."""

import dataclasses
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mtad_jax.service.arrivals import Arrival
from mtad_jax.service.config import Source
from mtad_jax.service.naming import as_channels
from mtad_jax.service.prometheus.asking import Hole
from mtad_jax.service.store.database import Database
from mtad_jax.support.clocks import DAY

_NOTE = "gaps"
_GIVEN_UP_SECONDS, _MOST_GAPS = DAY, 200
_LONGEST_WAIT = 60  # steps
# Steps that were merely empty are tried after four times as long each time. Most of them were never scraped.
_MOST_TRIES_OF_EMPTY, _MOST_TRIES_OF_BRIEF, _BRIEF_STEPS = 6, 2, 2


@dataclass
class Gap:
    """Steps, with both ends, of a `query` by its title, or else of some `entities`, each with its own two ends."""

    first: int
    last: int
    query: str | None = None
    entities: dict[str, list[int]] = dataclasses.field(default_factory=dict)
    was_refused: bool = False  # and not merely empty
    channel: str | None = None  # if only this one was absent from the entities' rows
    tries: int = 0
    due: float = 0.0
    noted_at: float = 0.0

    @classmethod
    def of_hole(cls, hole: Hole) -> "Gap":
        return cls(hole.first, hole.last, hole.query.title, was_refused=hole.error is not None, noted_at=time.time())

    @classmethod
    def of_entity(cls, entity: str, first: int, last: int, channel: str | None = None) -> "Gap":
        return cls(first, last, entities={entity: [first, last]}, channel=channel, noted_at=time.time())

    @property
    def steps(self) -> int:
        return self.last - self.first + 1

    @property
    def _kind(self) -> tuple:
        return self.query, self.was_refused, self.channel

    def seconds_filled(self, arrival: Arrival) -> np.ndarray:
        """The times of the rows that have what it lacks."""
        if self.channel is None:
            return arrival.seconds
        return arrival.seconds[np.isfinite(as_channels(arrival.columns, arrival.values, (self.channel,))[:, 0])]

    def can_take(self, other: "Gap") -> bool:
        shared = min(self.last, other.last) - max(self.first, other.first) + 1
        if self._kind != other._kind:
            return False
        if self.query is not None:
            return shared >= 0
        # Entities that stopped together share a gap. One that was away for far longer would make all of them wait.
        is_alike = self.tries == other.tries and 2 * shared >= max(self.steps, other.steps)
        return is_alike and self.entities.keys().isdisjoint(other.entities)

    def without(self, tried: "Gap") -> Iterator["Gap"]:
        """What is left of it. It may have grown while it was being tried."""
        if self._kind != tried._kind:
            yield self
        elif self.query is None:
            left = {name: ends for name, ends in self.entities.items() if tried.entities.get(name) != ends}
            yield from [dataclasses.replace(self, entities=left)] * bool(left)
        elif not tried.first <= self.first <= tried.last:
            yield self
        elif self.last > tried.last:
            yield dataclasses.replace(self, first=tried.last + 1)

    def is_given_up(self, now: float) -> bool:
        most_tries = _MOST_TRIES_OF_BRIEF if self.steps <= _BRIEF_STEPS else _MOST_TRIES_OF_EMPTY
        is_old = self.tries > 0 and now - self.noted_at > _GIVEN_UP_SECONDS
        return is_old or (not self.was_refused and self.tries >= most_tries)


def stored_gaps(database: Database) -> list[Gap]:
    return [Gap(**fields) for fields in database.note(_NOTE) or ()]


def refused_steps(gaps: Iterable[Gap]) -> int:
    """How many steps lie in any gap that was refused."""
    count, reached = 0, -1
    for first, last in sorted((gap.first, gap.last) for gap in gaps if gap.was_refused):
        count, reached = count + max(last - max(first - 1, reached), 0), max(reached, last)
    return count


def forget_gaps(database: Database) -> None:
    database.set_note(_NOTE, [])


def next_due(database: Database) -> Gap | None:
    due = [gap for gap in stored_gaps(database) if gap.due <= time.time()]
    return min(due, key=lambda gap: (not gap.was_refused, gap.due), default=None)


def change_gaps(source: Source, database: Database, added: Iterable[Gap], tried: Sequence[Gap] = ()) -> int:
    """Within a transaction. Returns how many refused steps are given up."""
    now, gaps = time.time(), stored_gaps(database)
    for done in tried:
        gaps = [left for gap in gaps for left in gap.without(done)]
    for gap in added:
        if earlier := next((other for other in reversed(gaps) if other.can_take(gap)), None):
            earlier.first, earlier.last = min(earlier.first, gap.first), max(earlier.last, gap.last)
            earlier.entities |= gap.entities
            earlier.tries, earlier.noted_at = gap.tries, max(gap.noted_at, earlier.noted_at)
        else:
            gaps.append(earlier := gap)
        steps = min(2**gap.tries, _LONGEST_WAIT) if gap.was_refused else 4**gap.tries
        earlier.due = now + source.step * max(steps, 2)  # so one that grows with each step isn't tried
    oldest, owed = source.history_until(source.newest_step(now))[0], refused_steps(gaps)
    for gap in gaps:
        gap.first = max(gap.first, oldest)
    gaps = [gap for gap in gaps if gap.steps > 0 and not gap.is_given_up(now)]
    gaps = sorted(gaps, key=lambda gap: (gap.was_refused, gap.steps > _BRIEF_STEPS, gap.last))[-_MOST_GAPS:]
    database.set_note(_NOTE, [*map(vars, gaps)])
    return owed - refused_steps(gaps)
