"""The process that fits for the service, so that a fit can't stall it, take its memory, or end it.

It reads a request as one line of JSON, and writes a line for each thing that it has to say. Models are fitted a batch
of entities at a time, so its memory doesn't grow with the fleet.
"""

import contextlib
import dataclasses
import json
import logging
import os
import secrets
import sys
import threading
from typing import Any

import numpy as np

from mtad_jax.errors import InputError
from mtad_jax.service import histories
from mtad_jax.service.config import ServiceConfig
from mtad_jax.service.database import Database
from mtad_jax.service.histories import History
from mtad_jax.settings import ThresholdConfig
from mtad_jax.support.compile_cache import keep_compiled_programs
from mtad_jax.support.hushing import hush_orbax
from mtad_jax.support.machine import return_freed_memory
from mtad_jax.support.progress import log

_VALUES_AT_ONCE, _ENTITIES_AT_ONCE = 4_000_000, 40
_FULL_WINDOWS = 400  # rows; an entity with fewer shrinks the window of all in its batch


def _say(**message: Any) -> None:
    print(json.dumps(message), flush=True)


class _Batch:
    def __init__(self, config: ServiceConfig, database: Database) -> None:
        self._config, self._database = config, database
        self._members: list[tuple[History, list[tuple[int, int]]]] = []
        self._kind: tuple = ()
        self._given: Any = None

    def add(self, history: History) -> None:
        patience = int(float(self._config.overrides.get("threshold.patience", ThresholdConfig.patience)))
        left_out, usable = histories.alerted(self._database, history, patience), np.ones(len(history.at), bool)
        for start, stop in left_out:
            usable[start:stop] = False
        if (rows := int(usable.sum()) * bool(history.arrival.columns)) < self._config.least_rows:
            _say(short={history.arrival.entity: rows})
            return
        longest = int(np.diff(np.flatnonzero(np.r_[True, ~usable, True])).max())
        kind = (history.arrival.columns, longest > _FULL_WINDOWS)
        values = sum(one.arrival.values.size for one, _ in self._members)
        if kind != self._kind or values >= _VALUES_AT_ONCE or len(self._members) >= _ENTITIES_AT_ONCE:
            self.fit()
        self._kind = kind
        self._members.append((history, left_out))

    def _detector(self) -> tuple[Any, Any]:
        """With the given model's settings and layout, or the default detector's."""
        from mtad_jax.detector import Detector
        from mtad_jax.tables.options import RULES, Layout

        keep_compiled_programs()
        config, channels = self._config, self._kind[0]
        fixed = {name: value for name, value in config.overrides.items() if name not in config.thresholding}
        if config.model:
            self._given = self._given or Detector.load(config.model)
        detector = Detector(**self._given.get_params()) if self._given else Detector(settings=fixed)
        if not config.source:
            return detector, dataclasses.replace(self._given.layout_, fleet=True)
        columns = {"time_columns": ("time",), "entity_column": "entity", "columns": ("time", "entity", *channels)}
        return detector, Layout(channels, fleet=True, interval=config.source.step, rules=RULES, **columns)  # type: ignore[arg-type]

    def _fit(self) -> dict[str, Any]:
        from mtad_jax.tables import Table

        (detector, layout), entities, usable = self._detector(), {}, {}
        for history, left_out in self._members:
            series = entities[history.arrival.entity] = _series(history, layout)
            usable[history.arrival.entity] = mask = np.ones(len(series.values), bool)
            for start, stop in left_out:
                mask[series.place[start:stop].min() : series.place[start:stop].max() + 1] = False
        detector.fit_table(Table(entities, layout, fleet=True), usable)
        detector.save(self._config.state / "models" / (name := secrets.token_hex(6)))
        fitted = [
            {"name": one.arrival.entity, "labels": one.arrival.labels, "keys": one.keys}
            | {"rows": len(one.at), "until": float(one.at[-1])}
            for one, _ in self._members
            if one.arrival.entity in detector.fleet_.entities
        ]
        return {
            "model": name,
            "entities": fitted,
            "short": dict.fromkeys(set(entities) - set(detector.fleet_.entities), 0),
        }

    def fit(self) -> None:
        try:
            if self._members:
                _say(**self._fit())
        except Exception as error:  # whatever one batch's data does, the others must get their models
            cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {str(error)[:300]}"
            _say(error=cause, short={one.arrival.entity: 0 for one, _ in self._members})
        self._members = []
        return_freed_memory()


def _series(history: History, layout: Any) -> Any:
    import polars as pl

    from mtad_jax.service.arrivals import under
    from mtad_jax.tables import Series, timeline

    arrival, names = history.arrival, layout.text_columns
    series = Series.plain(under(layout.channels, [(arrival.columns, arrival.values)]))
    if not np.isnan(arrival.seconds[0]):
        values, place = timeline.arrange(arrival.seconds, series.values, layout.interval, arrival.entity)
        series = dataclasses.replace(series, values=values, place=place, seconds=arrival.seconds)
    if names:
        cells = arrival.texts_for(len(names))
        series = dataclasses.replace(series, texts=pl.DataFrame(cells, dict.fromkeys(names, pl.String), orient="row"))
    return series


def _end_with_the_service() -> None:
    while os.read(sys.stdin.fileno(), 1):
        pass
    os._exit(1)


def main() -> None:
    request = json.loads(sys.stdin.readline())
    threading.Thread(target=_end_with_the_service, daemon=True).start()
    with contextlib.suppress(AttributeError, OSError):
        os.nice(10)
    log.setLevel(logging.ERROR)
    hush_orbax()
    try:
        config = ServiceConfig.of(request["options"])
        batch = _Batch(config, database := Database(config.state))
        if config.source:
            found = histories.from_prometheus(config, config.source, request, _say)
        else:
            found = histories.from_store(config, database, request)
        for history in found:
            batch.add(history)
        batch.fit()
    except InputError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
