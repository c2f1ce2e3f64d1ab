"""The service's SQLite file. One transaction holds rows with all that follows from them, so no crash parts them."""

import contextlib
import json
import sqlite3
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

from mtad_jax import __version__
from mtad_jax.errors import InputError, require

FILE, VERSION = "service.sqlite", 3
_SCHEMA = f"""
BEGIN;
CREATE TABLE notes (name TEXT PRIMARY KEY, value TEXT);
CREATE TABLE entities (
    id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT UNIQUE, labels TEXT, model TEXT, member TEXT, warm_from INTEGER,
    next_row INTEGER, last REAL, clock REAL, highest_clock REAL, heard_at REAL, ratio REAL, silence_limit REAL,
    fit_at INTEGER
);
CREATE TABLE learnt_series (entity INTEGER PRIMARY KEY REFERENCES entities ON DELETE CASCADE, keys TEXT);
CREATE TABLE snapshots (
    entity INTEGER PRIMARY KEY REFERENCES entities ON DELETE CASCADE, identity TEXT, next_row INTEGER, arrays BLOB
);
CREATE TABLE layouts (
    id INTEGER PRIMARY KEY AUTOINCREMENT, entity INTEGER REFERENCES entities ON DELETE CASCADE, text TEXT
);
CREATE INDEX layouts_of ON layouts (entity);
CREATE TABLE rows (
    entity INTEGER REFERENCES entities ON DELETE CASCADE, number INTEGER, at REAL, seconds REAL, columns INTEGER,
    readings BLOB, texts TEXT, layout INTEGER, score REAL, threshold REAL, is_anomaly INTEGER, conditions TEXT,
    detail BLOB, UNIQUE (entity, number)
);
CREATE TABLE events (
    id INTEGER PRIMARY KEY AUTOINCREMENT, entity TEXT, labels TEXT, kind TEXT, start REAL, last REAL, first_row INTEGER,
    last_row INTEGER, opened_at REAL, closed_at REAL, severity REAL, channels TEXT, shares TEXT, reason TEXT,
    lasted TEXT, tally TEXT, explained_at INTEGER, announced INTEGER, direction TEXT
);
CREATE INDEX events_of ON events (entity);
CREATE INDEX events_by_end ON events (closed_at);
CREATE TABLE outbox (
    event INTEGER REFERENCES events ON DELETE CASCADE, target TEXT, held_until REAL, PRIMARY KEY (event, target)
);
PRAGMA user_version = {VERSION};
COMMIT;
"""
_AS_JSON = ("labels", "channels", "shares", "tally")

Record = TypeVar("Record")


class Database:
    """Each thread has a connection of its own. Readers never wait for the writer."""

    def __init__(self, folder: Path) -> None:
        self.path, self._local = folder / FILE, threading.local()
        try:
            (version,) = self.run("PRAGMA user_version").fetchone()
            newer = f"{self.path} was written by a later release than mtad_jax {__version__}. Upgrade mtad_jax."
            require(version <= VERSION, newer)
            if not version:
                self._connection.executescript(f"PRAGMA journal_mode = WAL; {_SCHEMA}")
            elif version < VERSION:  # version 1 has other names in its snapshots, which are upgraded as they are read
                upgrade = f"ALTER TABLE events ADD COLUMN direction TEXT; PRAGMA user_version = {VERSION}"
                self._connection.executescript(f"BEGIN; {upgrade}; COMMIT;")
        except sqlite3.Error as error:
            raise unusable(self.path, error) from error

    @property
    def _connection(self) -> sqlite3.Connection:
        if not hasattr(self._local, "connection"):
            connection = sqlite3.connect(self.path, timeout=60, isolation_level=None)
            connection.executescript("PRAGMA foreign_keys = ON; PRAGMA journal_size_limit = 67108864")
            connection.row_factory = sqlite3.Row
            self._local.connection = connection
        return self._local.connection

    def run(self, statement: str, *values: Any) -> sqlite3.Cursor:
        return self._connection.execute(statement, values)

    def run_for_each(self, statement: str, rows: Any) -> None:
        self._connection.executemany(statement, rows)

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        self.run("BEGIN IMMEDIATE")
        try:
            yield
            self.run("COMMIT")
        finally:
            if self._connection.in_transaction:
                self.run("ROLLBACK")

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """The block sees the store as it was at one moment."""
        self.run("BEGIN")
        try:
            yield
        finally:
            self.run("ROLLBACK")

    def note(self, name: str) -> Any:
        found = self.run("SELECT value FROM notes WHERE name = ?", name).fetchone()
        return found and json.loads(found[0])

    def set_note(self, name: str, value: Any) -> None:
        self.run("INSERT OR REPLACE INTO notes VALUES (?, ?)", name, json.dumps(value))

    def load(self, make: Callable[..., Record], query: str, *values: Any) -> list[Record]:
        """What `make` gives for each row's cells, by column."""
        return [
            make(**{name: json.loads(cell) if name in _AS_JSON else cell for name, cell in dict(row).items()})
            for row in self.run(query, *values)
        ]

    def save(self, table: str, record: Any, by_column: Mapping[str, Any]) -> None:
        """A record whose `id` is 0 is new, and gets one."""
        names = [name for name in by_column if name != "id"]
        cells = [json.dumps(by_column[name]) if name in _AS_JSON else by_column[name] for name in names]
        columns, marks = ", ".join(names), ", ".join("?" * len(names))
        if record.id:
            self.run(f"UPDATE {table} SET ({columns}) = ({marks}) WHERE id = ?", *cells, record.id)
        else:
            record.id = self.run(f"INSERT INTO {table} ({columns}) VALUES ({marks})", *cells).lastrowid

    def size(self) -> int:
        return sum(path.stat().st_size for path in (self.path, Path(f"{self.path}-wal")) if path.exists())


def unusable(path: Path, error: Exception) -> InputError:
    is_damaged = type(error) is sqlite3.DatabaseError
    advice = "Restore it from a copy, or choose another --state." if is_damaged else "Check its disk, and make room."
    return InputError(f"can't use {path}: {error}. {advice}")
