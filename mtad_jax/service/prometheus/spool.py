"""A fleet's history on disk: it comes a page of time at once, and is wanted an entity at once."""

import contextlib
import functools
import json
import math
import sqlite3
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from mtad_jax.errors import InputError, require
from mtad_jax.service.arrivals import Arrival, side_by_side
from mtad_jax.service.config import LOOKBACK_SECONDS, Source
from mtad_jax.service.naming import Spans, as_channels, channels_of, fleet_labels
from mtad_jax.service.prometheus.range_queries import Page
from mtad_jax.support.files import PARTIAL, removed_afterwards
from mtad_jax.support.spans import runs
from mtad_jax.tables.options import MOST_COLUMNS

# A part is an entity's rows of one page. Its `spans` are each series' first and last step.
_SCHEMA = """
PRAGMA page_size = 8192; PRAGMA journal_mode = TRUNCATE; PRAGMA synchronous = OFF;
CREATE TABLE IF NOT EXISTS pages (first INTEGER PRIMARY KEY, last INTEGER, refused INTEGER);
CREATE TABLE IF NOT EXISTS layouts (
    id INTEGER PRIMARY KEY, entity TEXT, labels TEXT, keys TEXT, UNIQUE (entity, labels, keys)
);
CREATE TABLE IF NOT EXISTS parts (id INTEGER PRIMARY KEY, page INTEGER, layout INTEGER, spans BLOB);
CREATE INDEX IF NOT EXISTS whose ON parts (layout, page);
CREATE INDEX IF NOT EXISTS of_page ON parts (page);
CREATE TABLE IF NOT EXISTS readings (part INTEGER PRIMARY KEY, seconds BLOB, readings BLOB);
"""
_NEVER = 2**62


class Spool:
    """Add pages first, and then read. Only the steps from `first` to `last` are read."""

    def __init__(self, source: Source, connection: sqlite3.Connection, first: int, last: int) -> None:
        self._source, self._connection, self.first, self.last = source, connection, max(first, 0), last
        self._lookback = math.ceil(LOOKBACK_SECONDS / source.step)
        connection.executescript(_SCHEMA)

    def _drop_pages(self, condition: str, *values: int) -> None:
        run, pages = self._connection.execute, f"SELECT first FROM pages WHERE {condition}"
        run(f"DELETE FROM readings WHERE part IN (SELECT id FROM parts WHERE page IN ({pages}))", values)
        run(f"DELETE FROM parts WHERE page IN ({pages})", values)
        run(f"DELETE FROM pages WHERE {condition}", values)

    def lacking(self) -> list[tuple[int, int, bool]]:
        """Forgets what is too old. Gives the ranges to pull, newest first, and whether each was refused before."""
        with self._connection:
            # An empty page may have been a store's fault, and costs little to ask for again.
            self._connection.execute("DELETE FROM pages WHERE NOT EXISTS (SELECT 1 FROM parts WHERE page = first)")
            self._drop_pages("last < ?", self.first)
            self._connection.execute(
                "DELETE FROM layouts WHERE NOT EXISTS (SELECT 1 FROM parts WHERE layout = layouts.id)"
            )
        is_new, again = np.ones(self.last - self.first + 1, bool), []
        for first, last, refused in self._connection.execute("SELECT * FROM pages"):
            is_new[max(first - self.first, 0) : last - self.first + 1] = False
            again += [(first, last, True)] * bool(refused)
        return sorted([*((start, stop - 1, False) for start, stop in (runs(is_new) + self.first).tolist()), *again])[
            ::-1
        ]

    def add(self, page: Page, arrivals: Iterable[Arrival]) -> None:
        """Those of the page's arrivals, in the place of any that an earlier try gave for its steps."""
        run, refused = (
            self._connection.execute,
            {step for hole in page.refused for step in range(hole.first, hole.last + 1)},
        )
        with self._connection:
            self._drop_pages("first <= ? AND last >= ?", page.last, page.first)
            run("INSERT INTO pages VALUES (?, ?, ?)", (page.first, page.last, len(refused)))
            for arrival in arrivals:
                steps, known = (
                    np.rint(arrival.seconds / self._source.step).astype(np.int64),
                    np.isfinite(arrival.values),
                )
                spans = np.where(known.any(0), [steps[known.argmax(0)], -steps[::-1][known[::-1].argmax(0)]], _NEVER)
                layout = arrival.entity, json.dumps(arrival.labels), json.dumps(arrival.columns)
                found = run("SELECT id FROM layouts WHERE entity = ? AND labels = ? AND keys = ?", layout).fetchone()
                number = found[0] if found else run("INSERT INTO layouts VALUES (NULL, ?, ?, ?)", layout).lastrowid
                part = run("INSERT INTO parts VALUES (NULL, ?, ?, ?)", (page.first, number, spans.tobytes())).lastrowid
                run(
                    "INSERT INTO readings VALUES (?, ?, ?)", (part, arrival.seconds.tobytes(), arrival.values.tobytes())
                )

    @property
    def refused_steps(self) -> int:
        return self._connection.execute("SELECT ifnull(sum(refused), 0) FROM pages").fetchone()[0]

    @functools.cached_property
    def labels(self) -> dict[str, Mapping[str, str]]:
        """By entity, as they were last."""
        query = (
            "SELECT entity, labels FROM layouts JOIN parts ON layout = layouts.id GROUP BY layout ORDER BY max(page)"
        )
        found: dict[str, Mapping[str, str]] = {}
        for entity, labels in self._connection.execute(query):
            found[entity] = {**found.get(entity, {}), **json.loads(labels)}
        return found

    def spans(self, entity: str) -> Spans:
        found, run = dict[str, tuple[int, int]](), self._connection.execute
        for layout, text in run("SELECT id, keys FROM layouts WHERE entity = ?", (entity,)).fetchall():
            blob = b"".join(spans for (spans,) in run("SELECT spans FROM parts WHERE layout = ?", (layout,)))
            firsts, lasts = (
                np.frombuffer(blob, np.int64).reshape(-1, 2, len(keys := json.loads(text))).min(0, initial=_NEVER)
            )
            for key, first, last in zip(keys, firsts.tolist(), (-lasts).tolist(), strict=True):
                if first <= self.last and last >= self.first:
                    earlier = found.get(key, (first, last))
                    found[key] = max(min(first, earlier[0]), self.first), min(max(last, earlier[1]), self.last)
        return found

    @functools.cached_property
    def _fleet_labels(self) -> Mapping[str, set[str]]:
        return fleet_labels(map(self.spans, self.labels), self._lookback)

    def latest_series(self, entity: str) -> dict[str, str]:
        """By channel, the key of the series that counts where several have readings."""
        found = channels_of(self.spans(entity), self._fleet_labels, self._lookback)
        require_few_channels(len(found), entity)
        return found

    def _parts(self, entity: str) -> Iterator[tuple[tuple[str, ...], np.ndarray, np.ndarray]]:
        query = """SELECT layout, seconds, readings FROM layouts JOIN parts ON layout = layouts.id
            JOIN readings ON part = parts.id WHERE entity = ? ORDER BY page"""
        texts = self._connection.execute("SELECT id, keys FROM layouts WHERE entity = ?", (entity,))
        keys = {layout: tuple(json.loads(text)) for layout, text in texts}
        start, end = self._source.time_of(self.first), self._source.time_of(self.last)
        for layout, times, readings in self._connection.execute(query, (entity,)):
            kept = ((seconds := np.frombuffer(times)) >= start) & (seconds <= end)
            yield keys[layout], np.frombuffer(readings).reshape(len(seconds), -1)[kept], seconds[kept]

    def as_they_came(self, entity: str) -> Arrival:
        """With series as its columns."""
        keys, values, seconds = zip(*self._parts(entity), strict=True)
        whole = side_by_side(list(zip(keys, values, strict=True)))
        return Arrival(entity, self.labels[entity], *whole, np.concatenate(seconds))

    def rows(self, entity: str) -> Arrival:
        """With channels as its columns."""
        latest = self.latest_series(entity)
        channels, preferred = tuple(latest), frozenset(latest.values())
        parts = [(as_channels(keys, values, channels, preferred), times) for keys, values, times in self._parts(entity)]
        values, seconds = map(np.concatenate, zip(*parts, strict=True))
        return Arrival(entity, self.labels[entity], channels, values, seconds)


def require_few_channels(count: int, whose: str) -> None:
    advice = "Aggregate the queries, or add a label to --by."
    require(count <= MOST_COLUMNS, f"{whose} has {count:,} channels, and the limit is {MOST_COLUMNS:,}. {advice}")


@contextlib.contextmanager
def scratch_folder(within: Path | None) -> Iterator[Path]:
    folder = Path(tempfile.mkdtemp(PARTIAL, ".", within))
    with removed_afterwards(lambda: [folder]):
        yield folder


@contextlib.contextmanager
def spooling(source: Source, path: Path, first: int, last: int) -> Iterator[Spool]:
    """The file may hold pages already. It is only a copy of what Prometheus has, so a damaged one is removed."""
    try:
        with contextlib.closing(sqlite3.connect(path)) as connection:
            yield Spool(source, connection, first, last)
    except sqlite3.OperationalError as error:
        raise InputError(f"can't hold the history in {path.parent}: {error}. Make room there.") from error
    except sqlite3.DatabaseError as error:
        path.unlink(missing_ok=True)
        raise InputError(f"the copy of the history in {path.parent} was damaged, and is pulled again.") from error
