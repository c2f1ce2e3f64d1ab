"""Events and conditions in the store."""

import time
from typing import Any

from mtad_jax.service.store.database import Database
from mtad_jax.service.store.records import StoredEvent
from mtad_jax.support.clocks import DAY

_KEPT_SECONDS, _MOST_KEPT = 30 * DAY, 100_000
_MOST_NEAR = 100


class EventLog:
    def __init__(self, database: Database) -> None:
        self._database = database

    def _where(self, condition: str, *values: Any) -> list[StoredEvent]:
        return self._database.load(StoredEvent.from_cells, f"SELECT * FROM events WHERE {condition}", *values)

    def save(self, event: StoredEvent) -> None:
        self._database.save("events", event, event.cells())

    def open_ones(self) -> list[StoredEvent]:
        return self._where("closed_at IS NULL ORDER BY id")

    def latest_second(self) -> float | None:
        return self._database.run("SELECT max(last) FROM events").fetchone()[0]

    def since(self, entity: str, seconds: float) -> list[StoredEvent]:
        """Those that reach that time, in the order in which they began."""
        return self._where("entity = ? AND last >= ? ORDER BY start", entity, seconds)

    def judged(self, seconds: float) -> list[StoredEvent]:
        """Those with a verdict that reach that time."""
        return self._where("verdict IS NOT NULL AND last >= ?", seconds)

    def begun_near(self, event: StoredEvent, seconds: float) -> list[StoredEvent]:
        """Of its kind, in any entity, the latest first."""
        span = event.start_time - seconds, event.start_time + seconds
        return self._where(
            "start BETWEEN ? AND ? AND kind = ? ORDER BY start DESC LIMIT ?", *span, event.kind, _MOST_NEAR
        )

    def find(self, limit: int, is_open: bool | None = None, **equal_to: Any) -> list[StoredEvent]:
        """Newest first. `before` and `after` are ids."""
        where = ["1", *({"before": "id < ?", "after": "id > ?"}.get(name, f"{name} = ?") for name in equal_to)]
        where += [] if is_open is None else ["closed_at IS NULL" if is_open else "closed_at IS NOT NULL"]
        return self._where(f"{' AND '.join(where)} ORDER BY id DESC LIMIT ?", *equal_to.values(), limit)

    def forget_old(self, history: float) -> None:
        """A refit needs the events of all its `history`, however many they are."""
        is_surplus, now = "id <= (SELECT max(id) - ? FROM events)", time.time()
        statement = f"DELETE FROM events WHERE closed_at < ? AND (closed_at < ? OR {is_surplus})"
        self._database.run(statement, now - history, now - _KEPT_SECONDS, _MOST_KEPT)
