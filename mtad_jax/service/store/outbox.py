"""The events that each Alertmanager has yet to hear the end of."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from mtad_jax.service.store.database import Database
from mtad_jax.service.store.records import StoredEvent


class Owed(NamedTuple):
    event: StoredEvent
    held_until: float | None  # before which it must stay firing. None if the target hasn't heard of it
    ended_at: float | None  # when the target first heard of its end

    @classmethod
    def from_cells(cls, held_until: float | None, ended_at: float | None, **cells: Any) -> "Owed":
        return cls(StoredEvent.from_cells(**cells), held_until, ended_at)


class Outbox:
    def __init__(self, database: Database, targets: Sequence[str]) -> None:
        self._database, self._targets = database, targets
        self.news_from = database.note("news_from") or 0

    def set_news_from(self, seconds: float) -> None:
        """What ended before this is history, and alerts nobody."""
        self._database.set_note("news_from", seconds)
        self.news_from = seconds

    def add(self, event: StoredEvent) -> None:
        rows = [(event.id, target) for target in self._targets]
        self._database.run_for_each("INSERT OR IGNORE INTO outbox (event, target) VALUES (?, ?)", rows)

    def release(self, event: StoredEvent) -> None:
        """Someone has seen it, so it needn't be held until a notification has gone out."""
        self._database.run("UPDATE outbox SET held_until = 0 WHERE event = ?", event.id)

    def follow_targets(self) -> None:
        """A new Alertmanager hears of what is open, and one that has gone is owed nothing."""
        marks = ", ".join("?" * len(self._targets))
        self._database.run(f"DELETE FROM outbox WHERE target NOT IN ({marks})", *self._targets)
        is_open = "SELECT id, ? FROM events WHERE closed_at IS NULL AND announced"
        for target in self._targets:
            self._database.run(f"INSERT OR IGNORE INTO outbox (event, target) {is_open}", target)

    def owed(self, target: str) -> list[Owed]:
        query = (
            "SELECT events.*, held_until, ended_at FROM outbox JOIN events ON id = event WHERE target = ? ORDER BY id"
        )
        return self._database.load(Owed.from_cells, query, target)

    def delivered(self, target: str, changed: Sequence[Owed], done: Sequence[Owed]) -> None:
        if changed or done:
            with self._database.transaction():
                update = "UPDATE outbox SET held_until = ?, ended_at = ? WHERE event = ? AND target = ?"
                self._database.run_for_each(update, [(*owed[1:], owed.event.id, target) for owed in changed])
                delete = "DELETE FROM outbox WHERE event = ? AND target = ?"
                self._database.run_for_each(delete, [(owed.event.id, target) for owed in done])
