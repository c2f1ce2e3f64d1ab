"""Opens the store. A damaged one is set aside if Prometheus can rebuild it, and refused otherwise."""

import contextlib
import json
import shutil
import sqlite3
import time
from pathlib import Path
from typing import Any

from mtad_jax.service.config import ServiceConfig
from mtad_jax.service.store.database import AS_JSON, Damaged, Database, unusable
from mtad_jax.service.store.event_log import EventLog
from mtad_jax.service.store.records import Entity
from mtad_jax.service.store.schema import FILE, MODELS
from mtad_jax.support.progress import log

SET_ASIDE, _MARK = "damaged", "found-damaged"


def _sound(state: Path) -> Database:
    """SQLite checks its pages, and this the cells that the service begins with."""
    database = Database(state, checks=True)
    try:
        if (state / _MARK).exists():
            raise ValueError("it was found to be damaged")
        database.load(Entity, "SELECT * FROM entities")
        EventLog(database).open_ones()
        for (name,) in database.run("SELECT name FROM notes").fetchall():
            database.note(name)
        for table in ("rows", "layouts", "snapshots", "learnt_series", "outbox"):
            database.run(f"SELECT 1 FROM {table} LIMIT 1").fetchall()
    except (sqlite3.Error, ValueError, TypeError) as error:
        database.close()
        raise unusable(database.path, error) from error
    return database


def mark_damaged(state: Path) -> None:
    """So that the next start sets the store aside, even if its own checks find nothing."""
    with contextlib.suppress(OSError):
        (state / _MARK).touch()


def _salvage_events(path: Path, database: Database) -> int:
    """As many as can be read, for their verdicts and for refits to leave out. Open ones are found again."""
    count = 0
    with contextlib.closing(sqlite3.connect(path)) as damaged, database.transaction():
        damaged.row_factory = sqlite3.Row
        with contextlib.suppress(sqlite3.Error):
            for row in damaged.execute("SELECT * FROM events"):
                with contextlib.suppress(ValueError, TypeError, sqlite3.IntegrityError):
                    cells: dict[str, Any] = dict(row) | {"closed_at": row["closed_at"] or time.time()}
                    for name in cells.keys() & AS_JSON:
                        json.loads(cells[name])
                    database.run(
                        f"INSERT INTO events ({', '.join(cells)}) VALUES ({', '.join('?' * len(cells))})",
                        *cells.values(),
                    )
                    count += 1
    return count


def open_store(config: ServiceConfig) -> Database:
    state = config.state
    try:
        return _sound(state)
    except Damaged:
        if not config.source:
            raise
    shutil.rmtree(aside := state / SET_ASIDE, ignore_errors=True)
    aside.mkdir()
    # The file goes last, so that a start that is cut short here is repeated.
    for name in (MODELS, f"{FILE}-shm", f"{FILE}-wal", FILE):
        with contextlib.suppress(FileNotFoundError):
            (state / name).rename(aside / name)
    (state / _MARK).unlink(missing_ok=True)
    (state / MODELS).mkdir()
    database = Database(state)
    count = _salvage_events(aside / FILE, database)
    database.set_note("rebuilt_at", time.time())
    rebuilt = f"The models are rebuilt from Prometheus, and {count:,} events were saved."
    log.warning("the store was damaged, and is set aside in %s. %s", aside, rebuilt)
    return database
