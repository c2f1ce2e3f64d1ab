"""Each entity's recent rows in the store: as they came, to score again or learn from, and as they were scored."""

import itertools
import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mtad_jax.service.arrivals import Arrival, side_by_side, under
from mtad_jax.service.store.database import Database
from mtad_jax.service.store.records import Entity

_LAST_ROW = 2**62
_BETWEEN_LATE = 100_000  # numbers, so that no chart or reason reads from one stretch of late rows into another


class Results(NamedTuple):
    """Arrays have a row for each real row. `readings`, `low` and `high` are by channel, with counters as rates."""

    channels: tuple[str, ...]
    targets: tuple[str, ...]
    units: Mapping[str, str]
    base: np.ndarray  # a usual reading, from which the others are stored as float32 differences
    score: np.ndarray
    threshold: np.ndarray
    is_anomaly: np.ndarray
    conditions: Sequence[str]
    readings: np.ndarray
    low: np.ndarray
    high: np.ndarray
    contribution: np.ndarray
    parts: Mapping[str, np.ndarray]
    accepted: np.ndarray  # the part of `low` and `high` that is a new normal, which is stored only where there is one

    def only(self, rows: slice) -> "Results":
        by_row: Any = {name: getattr(self, name)[rows] for name in self._fields[4:] if name != "parts"}
        return self._replace(**by_row, parts={name: part[rows] for name, part in self.parts.items()})


class Logged(NamedTuple):
    numbers: np.ndarray
    dates: np.ndarray
    arrival: Arrival


class RowLog:
    def __init__(self, database: Database) -> None:
        self._database = database

    def _layout_id(self, entity: Entity, layout: Any) -> int:
        given = (entity.id, json.dumps(layout))
        found = self._database.run("SELECT id FROM layouts WHERE entity = ? AND text = ?", *given).fetchone()
        if found:
            return found[0]
        return self._database.run("INSERT INTO layouts VALUES (NULL, ?, ?)", *given).lastrowid or 0

    def _layout(self, number: int) -> Any:
        return json.loads(self._database.run("SELECT text FROM layouts WHERE id = ?", number).fetchone()[0])

    def _result_cells(self, entity: Entity, results: Results) -> list[Any]:
        layout = [results.channels, results.targets, list(results.parts), dict(results.units), results.base.tolist()]
        with np.errstate(over="ignore"):
            levels = [level - results.base for level in (results.readings, results.low, results.high)]
        changed = (results.accepted != 0).max(0)
        layout += [list(itertools.compress(results.channels, changed))] * bool(changed.any())
        detail = np.column_stack([*levels, results.contribution, *results.parts.values(), results.accepted[:, changed]])
        return [
            itertools.repeat(self._layout_id(entity, layout)),
            *(column.tolist() for column in (results.score, results.threshold, results.is_anomaly)),
            results.conditions,
            (row.tobytes() for row in np.clip(detail, -3e38, 3e38).astype("<f4")),
        ]

    def first_late(self, entity: Entity) -> int:
        """A number for rows that came too late for their turn. Those are below 0, and are kept only around events."""
        (lowest,) = self._database.run("SELECT min(number) FROM rows WHERE entity = ?", entity.id).fetchone()
        return min(lowest or 0, 0) - _BETWEEN_LATE

    def add(self, entity: Entity, first: int, dates: np.ndarray, arrival: Arrival, results: Results | None) -> None:
        """Numbered from `first` on."""
        cells = [
            itertools.repeat(entity.id),
            itertools.count(first),
            dates.tolist(),
            arrival.seconds.tolist(),  # SQLite stores NaN as null
            itertools.repeat(self._layout_id(entity, arrival.columns)),
            (row.tobytes() for row in arrival.values.astype("<f8")),
            map(json.dumps, arrival.texts) if arrival.texts else itertools.repeat(None),
            *(self._result_cells(entity, results) if results else [itertools.repeat(None)] * 6),
        ]
        self._database.run_for_each(
            f"INSERT INTO rows VALUES ({', '.join('?' * len(cells))})", zip(*cells, strict=False)
        )

    def _select(self, columns: str, entity: Entity, first: int, last: int, condition: str = "") -> list[Any]:
        query = f"SELECT {columns} FROM rows WHERE entity = ? AND number BETWEEN ? AND ? {condition} ORDER BY number"
        return self._database.run(query, entity.id, first, last).fetchall()

    def as_they_came(self, entity: Entity, first: int = 0, last: int = _LAST_ROW) -> Logged | None:
        if not (rows := self._select("number, at, seconds, columns, readings, texts", entity, first, last)):
            return None
        parts = []
        for layout, block in itertools.groupby(rows, lambda row: row["columns"]):
            columns, readings = tuple(self._layout(layout)), b"".join(row["readings"] for row in block)
            parts.append((columns, np.frombuffer(readings, "<f8").reshape(-1, len(columns))))
        numbers, dates, seconds = np.array([tuple(row)[:3] for row in rows], float).T
        texts = [json.loads(row["texts"] or "[]") for row in rows] if rows[-1]["texts"] else None
        return Logged(
            numbers.astype(int), dates, Arrival(entity.name, entity.labels, *side_by_side(parts), seconds, texts)
        )

    def as_scored(
        self, entity: Entity, first: int = 0, last: int = _LAST_ROW
    ) -> tuple[np.ndarray, np.ndarray, Results] | None:
        """The scored rows' numbers, times and results, under the channels of the last one's model."""
        columns = "number, at, score, threshold, is_anomaly, conditions, layout, detail"
        if not (rows := self._select(columns, entity, first, last, "AND layout IS NOT NULL")):
            return None
        blocks = []
        for layout, group in itertools.groupby(rows, lambda row: row["layout"]):
            stored: list[Any] = [*self._layout(layout), []]
            *names, units, base, changed = stored[:6]
            channels, targets, parts = map(tuple, names)
            names_by_field = (channels, channels, channels, targets, parts, tuple(changed))
            detail = np.frombuffer(b"".join(row["detail"] for row in group), "<f4").reshape(
                -1, sum(map(len, names_by_field))
            )
            fields = np.split(
                detail.astype(float), np.cumsum([len(of_field) for of_field in names_by_field])[:-1], axis=1
            )
            blocks.append(
                list(zip(names_by_field, [*(level + base for level in fields[:3]), *fields[3:]], strict=True))
            )
        *by_field, changes = zip(*blocks, strict=True)
        readings, low, high, shares, evidence = (under(field[-1][0], field) for field in by_field)
        numbers, dates, score, threshold, is_anomaly = np.array([tuple(row)[:5] for row in rows], float).T
        results = Results(
            *(channels, targets, units, np.array(base), score, threshold, is_anomaly > 0),
            [row["conditions"] for row in rows],
            *(readings, low, high, np.nan_to_num(shares)),
            dict(zip(parts, np.nan_to_num(evidence).T, strict=True)),
            np.nan_to_num(under(channels, changes)),
        )
        return numbers.astype(int), dates, results

    def numbers_between(self, entity: Entity, first_second: float, last_second: float) -> tuple[int, int] | None:
        query = "SELECT min(number), max(number) FROM rows WHERE entity = ? AND seconds BETWEEN ? AND ?"
        first, last = self._database.run(query, entity.id, first_second, last_second).fetchone()
        return None if first is None else (first, last)

    def take_unscored(self, entity: Entity, after: float) -> Logged | None:
        """Removes and returns the last rows, those later than `after`, of an entity that had no model."""
        query = "SELECT max(number) FROM rows WHERE entity = ? AND (at <= ? OR layout IS NOT NULL)"
        (kept,) = self._database.run(query, entity.id, after).fetchone()
        if logged := self.as_they_came(entity, 0 if kept is None else kept + 1):
            entity.next_row = int(logged.numbers[0])
            self._database.run("DELETE FROM rows WHERE entity = ? AND number >= ?", entity.id, entity.next_row)
        return logged

    def forget(self, entity: Entity, before: int) -> None:
        self._database.run("DELETE FROM rows WHERE entity = ? AND number BETWEEN 0 AND ?", entity.id, before - 1)
        oldest = "SELECT at FROM rows WHERE entity = ?1 AND number >= 0 ORDER BY number LIMIT 1"
        self._database.run(f"DELETE FROM rows WHERE entity = ?1 AND number < 0 AND at < ({oldest})", entity.id)
        (count,) = self._database.run("SELECT count(*) FROM layouts WHERE entity = ?", entity.id).fetchone()
        if count > 20:  # finding the unused ones means reading every row
            used = " UNION ".join(
                f"SELECT {column} FROM rows WHERE entity = ?1" for column in ("columns", "ifnull(layout, 0)")
            )
            self._database.run(f"DELETE FROM layouts WHERE entity = ?1 AND id NOT IN ({used})", entity.id)
