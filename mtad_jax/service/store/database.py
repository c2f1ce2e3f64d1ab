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
from mtad_jax.service.store.schema import FILE, STEPS, VERSION

AS_JSON = ("labels", "channels", "shares", "tally", "accepted", "followed", "alert_labels")

Record = TypeVar("Record")


class Damaged(InputError):
    """The file's content is at fault, and not its disk."""


class Database:
    """Each thread has a connection of its own. Readers never wait for the writer."""

    def __init__(self, folder: Path, checks: bool = False) -> None:
        """If it `checks`, it first reads the whole file for damage."""
        self.path, self._local = folder / FILE, threading.local()
        try:
            (version,) = self.run("PRAGMA user_version").fetchone()
            require_known_version(self.path, version)
            if checks:
                require_sound(self._connection)
            if upgrade := "".join(statements for number, statements in STEPS.items() if number > version):
                script = f"PRAGMA journal_mode = WAL; BEGIN; {upgrade} PRAGMA user_version = {VERSION}; COMMIT;"
                self._connection.executescript(script)
        except sqlite3.Error as error:
            self.close()
            raise unusable(self.path, error) from error

    def close(self) -> None:
        """This thread's connection."""
        if connection := vars(self._local).pop("connection", None):
            connection.close()

    @property
    def _connection(self) -> sqlite3.Connection:
        if not hasattr(self._local, "connection"):
            connection = self._local.connection = sqlite3.connect(self.path, timeout=60, isolation_level=None)
            connection.executescript("PRAGMA foreign_keys = ON; PRAGMA journal_size_limit = 67108864")
            connection.row_factory = sqlite3.Row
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
            make(**{name: json.loads(cell) if name in AS_JSON else cell for name, cell in dict(row).items()})
            for row in self.run(query, *values)
        ]

    def save(self, table: str, record: Any, by_column: Mapping[str, Any]) -> None:
        """A record whose `id` is 0 is new, and gets one."""
        names = [name for name in by_column if name != "id"]
        cells = [json.dumps(by_column[name]) if name in AS_JSON else by_column[name] for name in names]
        columns, marks = ", ".join(names), ", ".join("?" * len(names))
        if record.id:
            self.run(f"UPDATE {table} SET ({columns}) = ({marks}) WHERE id = ?", *cells, record.id)
        else:
            record.id = self.run(f"INSERT INTO {table} ({columns}) VALUES ({marks})", *cells).lastrowid

    def size(self) -> int:
        return sum(path.stat().st_size for path in (self.path, Path(f"{self.path}-wal")) if path.exists())


def require_known_version(path: Path, version: int) -> None:
    require(version <= VERSION, f"{path} was written by a later release than mtad_jax {__version__}. Upgrade mtad_jax.")


def require_sound(connection: sqlite3.Connection) -> None:
    if connection.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
        raise sqlite3.DatabaseError("it is damaged")


def unusable(path: Path, error: Exception) -> InputError:
    is_of_content = type(error) is sqlite3.DatabaseError or str(error).startswith(("no such", "Could not decode"))
    if isinstance(error, sqlite3.Error) and not is_of_content:
        return InputError(f"can't use {path}: {error}. Check its disk, and make room.")
    advice = "Restore it from a copy, by giving --state a folder that `mtad backup` wrote, or choose a new --state."
    return Damaged(f"can't use {path}: {error}. {advice}")
