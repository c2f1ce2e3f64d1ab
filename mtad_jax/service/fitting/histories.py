"""The rows that a refit learns from: Prometheus's or the store's, without the stretches that alerted."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mtad_jax.errors import InputError
from mtad_jax.online.events import ANOMALY
from mtad_jax.service.arrivals import Arrival
from mtad_jax.service.config import ServiceConfig, Source
from mtad_jax.service.prometheus.range_queries import RangeQueries
from mtad_jax.service.prometheus.spool import scratch_folder, spooling
from mtad_jax.service.store.database import Database
from mtad_jax.service.store.records import Entity
from mtad_jax.service.store.row_log import RowLog

_BLANK_STEPS = 360  # before an entity's first row, after which it is taken to have no earlier ones
_FEWEST_READINGS = 10
_ROWS_BEFORE_ALERT = 5  # a score takes that long to rise

Say = Callable[..., None]


class History(NamedTuple):
    arrival: Arrival
    dates: np.ndarray
    keys: list[str]  # of Prometheus's series
    left_out: Sequence[tuple[int, int]] = ()  # ranges of rows, without their ends

    def usable(self, place: np.ndarray) -> np.ndarray:
        """Marks the rows to learn from, among those at whose `place` the given ones lie."""
        usable = np.ones(place.max(initial=-1) + 1, bool)
        for start, stop in self.left_out:
            usable[place[start:stop].min() : place[start:stop].max() + 1] = False
        return usable


def _lively(arrival: Arrival) -> Arrival:
    """Without channels that have hardly begun, or have long ended."""
    known = np.isfinite(arrival.values)
    kept = np.flatnonzero((known.sum(0) >= _FEWEST_READINGS) & known[-1 - len(known) // 4 :].any(0))
    return arrival._replace(columns=tuple(arrival.columns[index] for index in kept), values=arrival.values[:, kept])


def from_prometheus(config: ServiceConfig, source: Source, request: Mapping[str, Any], say: Say) -> Iterator[History]:
    wanted, unwanted, until = request["wanted"] and set(request["wanted"]), set(request["unwanted"]), request["until"]
    queries, earliest = RangeQueries(source, lambda text: say(warning=text), have_worked=True), until
    with scratch_folder(config.state / "models") as scratch, spooling(source, scratch) as spool:
        for page in queries.back_from(until, source.history_steps):
            for arrival in page.arrivals:
                is_gone = (
                    arrival.entity not in spool.labels and arrival.seconds[-1] < source.time_of(until) - config.retire
                )
                if arrival.entity in wanted if wanted else not (is_gone or arrival.entity in unwanted):
                    spool.add(arrival)
                    earliest = min(earliest, round(arrival.seconds[0] / source.step))
            say()
            if not request["whole_history"] and earliest - page.first > _BLANK_STEPS:
                break
        say(short=dict.fromkeys((wanted or set()) - set(spool.labels), 0))
        # Entities with the same channels come together, so that they can share a model's folder and its compilation.
        channels = {}
        for entity in spool.labels:
            try:
                channels[entity] = spool.latest_series(entity)
            except InputError as error:
                say(error=str(error), short={entity: -source.history_steps})
        for entity in sorted(channels, key=lambda entity: (len(channels[entity]), list(channels[entity]), entity)):
            rows = _lively(spool.rows(entity))
            yield History(rows, rows.seconds, [channels[entity][name] for name in rows.columns])


def from_store(config: ServiceConfig, database: Database, request: Mapping[str, Any]) -> Iterator[History]:
    log, wanted = RowLog(database), set(request["wanted"])
    for entity in database.load(Entity, "SELECT * FROM entities ORDER BY name"):
        with database.reading():
            logged = log.as_they_came(entity) if entity.name in wanted else None
        if logged:
            is_timed = ~np.isnan(logged.arrival.seconds)
            recent = (logged.dates >= logged.dates[-1] - config.history) & (is_timed == is_timed[-1])
            yield History(logged.arrival.only(recent), logged.dates[recent], [])


def without_alerts(database: Database, history: History, patience: int) -> History:
    """A condition that has outlasted `patience` rows is the new normal."""
    query = """SELECT start, last, closed_at IS NULL FROM events WHERE entity = ? AND last >= ?
        AND (kind = ? OR (kind NOT IN ('silent', 'unknown-entity') AND last_row - first_row < ?))"""
    ranges, dates = [], history.dates
    for start, last, is_open in database.run(query, history.arrival.entity, float(dates.min()), ANOMALY, patience):
        if len(inside := np.flatnonzero((dates >= start) & ((dates <= last) | bool(is_open)))):
            ranges.append((max(int(inside[0]) - _ROWS_BEFORE_ALERT, 0), int(inside[-1]) + 1))
    return history._replace(left_out=ranges)
