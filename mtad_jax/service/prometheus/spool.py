"""A fleet's history on disk: it comes a page of time at once, and is wanted an entity at once."""

import contextlib
import json
import math
import sqlite3
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from mtad_jax.errors import InputError, require
from mtad_jax.service.arrivals import Arrival, side_by_side
from mtad_jax.service.config import LOOKBACK_SECONDS, Source
from mtad_jax.service.naming import as_channels, channel_name, telling_labels
from mtad_jax.support.files import PARTIAL, removed_afterwards
from mtad_jax.tables.options import MOST_COLUMNS


class Spool:
    def __init__(self, source: Source, connection: sqlite3.Connection) -> None:
        self._source, self._connection = source, connection
        connection.executescript(
            "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;"
            "CREATE TABLE parts (entity, first, columns, seconds, readings);"
            "CREATE INDEX whose ON parts (entity, first)"
        )
        self.labels: dict[str, Mapping[str, str]] = {}
        self._spans: dict[str, dict[str, tuple[int, int]]] = {}
        self._telling: dict[str, set[str]] | None = None

    def add(self, arrival: Arrival) -> None:
        self.labels[arrival.entity], self._telling = arrival.labels, None
        spans, known = self._spans.setdefault(arrival.entity, {}), np.isfinite(arrival.values)
        steps = np.rint(arrival.seconds / self._source.step).astype(int)
        firsts, lasts = steps[known.argmax(0)].tolist(), steps[::-1][known[::-1].argmax(0)].tolist()
        for key, first, last, has_any in zip(arrival.columns, firsts, lasts, known.any(0), strict=True):
            if has_any:
                earlier = spans.get(key, (first, last))
                spans[key] = (min(first, earlier[0]), max(last, earlier[1]))
        blobs = (json.dumps(arrival.columns), arrival.seconds.tobytes(), arrival.values.tobytes())
        self._connection.execute("INSERT INTO parts VALUES (?, ?, ?, ?, ?)", (arrival.entity, int(steps[0]), *blobs))

    def latest_series(self, entity: str) -> dict[str, str]:
        """By channel, the key of the series that began last."""
        if self._telling is None:
            self._telling = telling_labels(self._spans.values(), math.ceil(LOOKBACK_SECONDS / self._source.step))
        spans = self._spans[entity]
        latest = {channel_name(key, self._telling): key for key in sorted(spans, key=spans.__getitem__)}
        require_few_channels(len(latest), entity)
        return dict(sorted(latest.items()))

    def rows(self, entity: str) -> Arrival:
        """With channels as its columns."""
        query = "SELECT columns, seconds, readings FROM parts WHERE entity = ? ORDER BY first"
        latest, parts, times = self.latest_series(entity), [], []
        channels, preferred = tuple(latest), frozenset(latest.values())
        for columns, seconds, readings in self._connection.execute(query, (entity,)):
            keys = tuple(json.loads(columns))
            values = np.frombuffer(readings).reshape(-1, len(keys))
            parts.append((channels, as_channels(keys, values, channels, preferred)))
            times.append(np.frombuffer(seconds))
        return Arrival(entity, self.labels[entity], *side_by_side(parts), np.concatenate(times))


def require_few_channels(count: int, whose: str) -> None:
    advice = "Aggregate the queries, or add a label to --by."
    require(count <= MOST_COLUMNS, f"{whose} has {count:,} channels, and the limit is {MOST_COLUMNS:,}. {advice}")


@contextlib.contextmanager
def scratch_folder(within: Path | None) -> Iterator[Path]:
    folder = Path(tempfile.mkdtemp(PARTIAL, ".", within))
    with removed_afterwards(lambda: [folder]):
        yield folder


@contextlib.contextmanager
def spooling(source: Source, folder: Path) -> Iterator[Spool]:
    try:
        with contextlib.closing(sqlite3.connect(folder / "spool")) as connection:
            yield Spool(source, connection)
    except sqlite3.OperationalError as error:
        raise InputError(f"can't hold the history in {folder.parent}: {error}. Make room there.") from error
