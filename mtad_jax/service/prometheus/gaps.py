"""The steps that scoring went on without, which are asked for again until they come or are given up."""

import dataclasses
import time
from collections.abc import Iterable
from dataclasses import dataclass

from mtad_jax.service.config import Source
from mtad_jax.service.store.database import Database
from mtad_jax.support.clocks import DAY

_NOTE = "gaps"
_GIVEN_UP_SECONDS, _MOST_GAPS = DAY, 200
_LONGEST_WAIT = 60  # steps
_MOST_TRIES_OF_EMPTY = 6  # each after four times as long. Most such rows were never scraped


@dataclass
class Gap:
    """Steps, with both ends, of a `query` by its title, or else of some `entities`."""

    first: int
    last: int
    query: str | None = None
    entities: list[str] = dataclasses.field(default_factory=list)
    was_refused: bool = False  # and not merely empty
    tries: int = 0
    due: float = 0.0
    noted_at: float = dataclasses.field(default_factory=lambda: time.time())

    @property
    def steps(self) -> int:
        return self.last - self.first + 1

    def can_take(self, other: "Gap") -> bool:
        if (self.query, self.was_refused) != (other.query, other.was_refused):
            return False
        if self.query is not None:
            return other.first <= self.last + 1 and self.first <= other.last + 1
        # Entities that stopped together share a gap. One that was away for far longer would make all of them wait.
        return self.tries == other.tries and 2 * (min(self.last, other.last) - max(self.first, other.first) + 1) >= max(
            self.steps, other.steps
        )


def stored_gaps(database: Database) -> list[Gap]:
    return [Gap(**fields) for fields in database.note(_NOTE) or ()]


def refused_steps(gaps: Iterable[Gap]) -> int:
    """How many steps lie in any gap that was refused."""
    count, reached = 0, -1
    for first, last in sorted((gap.first, gap.last) for gap in gaps if gap.was_refused):
        count, reached = count + max(last - max(first - 1, reached), 0), max(reached, last)
    return count


class Gaps:
    """Read from the store for each change, which its caller makes within a transaction."""

    def __init__(self, source: Source, database: Database) -> None:
        self._source, self._database = source, database

    def _save(self, gaps: list[Gap]) -> None:
        kept = sorted(gaps, key=lambda gap: (gap.was_refused, gap.steps > 1, gap.last))[-_MOST_GAPS:]
        self._database.set_note(_NOTE, [*map(vars, kept)])

    def _wait(self, gap: Gap) -> float:
        return self._source.step * (min(2**gap.tries, _LONGEST_WAIT) if gap.was_refused else 4**gap.tries)

    def change(self, added: Iterable[Gap], removed: Iterable[Gap] = ()) -> int:
        """Returns how many refused steps are given up."""
        now, gone = time.time(), [(gap.first, gap.query, gap.was_refused, gap.entities[:1]) for gap in removed]
        gaps = [
            gap
            for gap in stored_gaps(self._database)
            if (gap.first, gap.query, gap.was_refused, gap.entities[:1]) not in gone
        ]
        for gap in added:
            if earlier := next((other for other in gaps if other.can_take(gap)), None):
                earlier.first, earlier.last = min(earlier.first, gap.first), max(earlier.last, gap.last)
                earlier.entities += gap.entities
                earlier.tries, earlier.noted_at = gap.tries, gap.noted_at
            gaps += [] if earlier else [gap]
            (earlier or gap).due = now + self._wait(gap) * (1 + (gap.tries == 0))
        oldest, owed = self._source.history_until(self._source.newest_step(now))[0], refused_steps(gaps)
        for gap in gaps:
            gap.first = max(gap.first, oldest)
        self._save([gap for gap in gaps if gap.steps > 0 and not _is_given_up(gap, now)])
        return owed - refused_steps(stored_gaps(self._database))

    def next_due(self) -> Gap | None:
        due = [gap for gap in stored_gaps(self._database) if gap.due <= time.time()]
        return min(due, key=lambda gap: (not gap.was_refused, gap.due), default=None)

    def within(self, first: int, last: int) -> list[Gap]:
        return [gap for gap in stored_gaps(self._database) if first <= gap.first and gap.last <= last]

    def clear(self) -> None:
        self._save([])


def _is_given_up(gap: Gap, now: float) -> bool:
    has_been_tried = gap.tries > 0 and now - gap.noted_at > _GIVEN_UP_SECONDS
    return has_been_tried or (not gap.was_refused and gap.tries >= _MOST_TRIES_OF_EMPTY)
