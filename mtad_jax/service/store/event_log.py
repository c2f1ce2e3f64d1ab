"""Events and conditions in the store, and which of them each Alertmanager has yet to hear the end of."""

import time
from collections.abc import Sequence
from typing import Any

from mtad_jax.service.store.database import Database
from mtad_jax.service.store.records import StoredEvent
from mtad_jax.support.clocks import DAY

_KEPT_SECONDS, _MOST_KEPT = 30 * DAY, 100_000


class EventLog:
    def __init__(self, database: Database, targets: Sequence[str] = ()) -> None:
        self._database, self._targets = database, targets
        self._news_from = database.note("news_from") or 0

    def set_news_from(self, seconds: float) -> None:
        """What ended before this is history, and alerts nobody."""
        self._database.set_note("news_from", seconds)
        self._news_from = seconds

    def save(self, event: StoredEvent) -> None:
        is_news = not event.announced and event.end_time >= self._news_from
        event.announced |= is_news
        self._database.save("events", event, event.cells())
        if is_news:
            rows = [(event.id, target) for target in self._targets]
            self._database.run_for_each("INSERT OR IGNORE INTO outbox VALUES (?, ?, NULL)", rows)

    def open_ones(self) -> list[StoredEvent]:
        return self._database.load(StoredEvent.from_cells, "SELECT * FROM events WHERE closed_at IS NULL ORDER BY id")

    def find(self, limit: int, is_open: bool | None = None, **equal_to: Any) -> list[StoredEvent]:
        """Newest first. `before` and `after` are ids."""
        tests = {"id": "id = ?", "entity": "entity = ?", "kind": "kind = ?", "before": "id < ?", "after": "id > ?"}
        where = ["1", *(tests[name] for name in equal_to)]
        where += [] if is_open is None else ["closed_at IS NULL" if is_open else "closed_at IS NOT NULL"]
        query = f"SELECT * FROM events WHERE {' AND '.join(where)} ORDER BY id DESC LIMIT ?"
        return self._database.load(StoredEvent.from_cells, query, *equal_to.values(), limit)

    def follow_targets(self) -> None:
        """A new Alertmanager hears of what is open, and one that has gone is owed nothing."""
        marks = ", ".join("?" * len(self._targets))
        self._database.run(f"DELETE FROM outbox WHERE target NOT IN ({marks})", *self._targets)
        for target in self._targets:
            self._database.run(
                "INSERT OR IGNORE INTO outbox SELECT id, ?, NULL FROM events WHERE closed_at IS NULL AND announced",
                target,
            )

    def owed(self, target: str) -> list[tuple[StoredEvent, float | None]]:
        """Each with the time until which it must stay firing, or None if the target hasn't heard of it."""
        held = dict(self._database.run("SELECT event, held_until FROM outbox WHERE target = ?", target).fetchall())
        query = "SELECT events.* FROM outbox JOIN events ON id = event WHERE target = ? ORDER BY id"
        return [
            (event, held[event.id])
            for event in self._database.load(StoredEvent.from_cells, query, target)
            if event.id in held
        ]

    def delivered(self, target: str, fired: Sequence[tuple[float, int]], ended: Sequence[int]) -> None:
        if fired or ended:
            with self._database.transaction():
                update = "UPDATE outbox SET held_until = ? WHERE event = ? AND target = ?"
                self._database.run_for_each(update, [(*firing, target) for firing in fired])
                delete = "DELETE FROM outbox WHERE event = ? AND target = ?"
                self._database.run_for_each(delete, [(event, target) for event in ended])

    def forget_old(self, history: float) -> None:
        """A refit needs the events of all its `history`."""
        last_kept = "SELECT max(id) - ? FROM events"
        statement = f"DELETE FROM events WHERE closed_at < ? OR (closed_at IS NOT NULL AND id <= ({last_kept}))"
        self._database.run(statement, time.time() - max(history, _KEPT_SECONDS), _MOST_KEPT)
