"""Scoring rows as they come."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from mtad_jax.engine import stream_state
from mtad_jax.engine.answers import Answers, Latest
from mtad_jax.engine.detection import intervals_differ, scored
from mtad_jax.engine.fleet import Fleet
from mtad_jax.engine.monitor import Monitor, Rows
from mtad_jax.engine.rounds import Rounds
from mtad_jax.engine.trace import Trace
from mtad_jax.errors import require
from mtad_jax.support.clocks import duration, is_clock_change
from mtad_jax.support.forking import JAX, POLARS, is_forked, require_not_forked
from mtad_jax.support.progress import log
from mtad_jax.support.trees import Arrays, to_arrays, under
from mtad_jax.tables import Layout, ReadOptions, Series, timeline
from mtad_jax.tables.frames import columns_of
from mtad_jax.tables.parsing.texts import text_code
from mtad_jax.tables.single_rows import Batch, Row, RowReader, in_row
from mtad_jax.thresholds import LOOKS_AHEAD

_ODD_STEPS = 5  # in a row, for each entity, before a warning


class Stream:
    """Gives each row what `detect` would. Its state is of bounded size, per entity.

    A row that raises `InputError` changes nothing, so the stream can go on with the next.
    """

    def __init__(self, fleet: Fleet, layout: Layout, options: ReadOptions, entity: str | None = None) -> None:
        require_not_forked(JAX, POLARS)
        rule = fleet.settings.threshold.name
        require(rule not in LOOKS_AHEAD, f"the {rule} threshold reads later rows, so it can't stream. Choose another.")
        if fleet.settings.data.fill == "linear":
            log.warning("a stream can't see the far side of a gap, so it fills gaps from the past.")
        self._fleet, self._layout, self._options, self._entity = fleet, layout, options, entity
        self._reader = RowReader(layout, options)
        self._monitors: dict[str, Monitor] = {}
        self._latest: dict[str, Latest] = {}
        self._names = (*layout.channels, *layout.text_columns)
        self._rounds = Rounds(fleet, self._names)
        self._warned: set[str] = set()
        self._odd_steps, self._first_second = 0, math.inf
        if entity is not None:
            self._monitor(entity)

    def _monitor(self, entity: str) -> Monitor:
        if entity not in self._monitors:
            self._monitors[entity] = Monitor(self._fleet, entity)
            self._latest[entity] = Latest()
        return self._monitors[entity]

    def roles(self, columns: Sequence[str]) -> tuple[list[str], str | None]:
        """The keys of the time columns and of the entity column. Raises if a channel is missing."""
        return self._reader.roles(columns)

    def _warn_once(self, about: str, message: str) -> None:
        if about not in self._warned:
            self._warned.add(about)
            log.warning("%s", message)

    def _step_in_time(self, time: Any, previous: float) -> tuple[float, float]:
        if (seconds := self._reader.seconds(time, previous)) is None:
            return previous, math.nan
        step, interval = seconds - previous, self._layout.interval
        if step < 0 and not is_clock_change(np.array(previous), np.array(seconds), interval or 0):
            self._warn_once(
                "order",
                f"{time} is earlier than the row before it. A stream can't sort, so rows are scored as they come.",
            )
        if step == interval:
            self._odd_steps = 0
        elif interval and step > 0:
            self._odd_steps = self._odd_steps + 1 if intervals_differ(interval, step) else 0
            if self._odd_steps == _ODD_STEPS * len(self._monitors):
                apart = f"the interval between rows is {duration(step)}, and was {duration(interval)} in training"
                self._warn_once("interval", f"{apart}, so scores mean little. Send the rows at that interval.")
        return seconds, step

    def _gap(self, previous: float, seconds: float) -> list[float]:
        """The times of the rows that a short gap has left out."""
        missing = int(timeline.rows_missing(np.array(seconds - previous), self._layout.interval))
        return np.linspace(previous, seconds, missing + 2)[1:-1].tolist() if missing else []

    def _is_unknown(self, entity: str) -> bool:
        return self._layout.fleet and entity not in self._fleet.entities

    def _owner(self, named: str | None, time: Any) -> str:
        """Whose a row is. Raises if it can't be scored."""
        entity = ("" if named is None else str(named)) or self._entity or self._fleet.only_entity()
        if entity not in self._fleet.entities and entity.removesuffix(".0") in self._fleet.entities:
            entity = entity.removesuffix(".0")  # one empty cell makes pandas turn whole numbers into floats
        if entity in self._monitors or not self._is_unknown(entity):
            self._reader.seconds(time, math.nan)
            self._monitor(entity)
        return entity

    def read(
        self, row: Mapping[str, Any] | Sequence[float] | np.ndarray, entity: str | None = None, time: Any = None
    ) -> Row:
        """The first half of `update`, which raises for a bad row and scores nothing. `answer` is the second."""
        require_not_forked(JAX, POLARS)
        values, texts, own_time, own_entity = self._reader.read(row)
        time = own_time if time is None else time
        return Row(values, texts, time, self._owner(own_entity if entity is None else entity, time))

    def _score(self, batch: Batch, entities: list[str], rows: list[int], seconds: list[float]) -> Answers:
        """`rows` are places in the batch, or -1 for an empty one."""
        codes = np.array([list(map(text_code, column)) for column in batch.texts]).T.reshape(len(batch.values), -1)
        cells = (np.vstack([part, np.full((1, part.shape[1]), np.nan)])[rows] for part in (batch.values, codes))
        return self._rounds.score(
            [self._monitors[one] for one in entities], next(cells), np.array(seconds), next(cells)
        )

    def _answers(self, batch: Batch) -> tuple[list[Any], Answers]:
        """Each row's time, and its answer."""
        entities, rows, clock, interval = list[str](), list[int](), list[float](), self._layout.interval
        ready = [Answers.of_unknown_entity(self._fleet.settings.threshold.alert_on, len(self._fleet.targets))]
        times, places, last = list(batch.times), list[int](), dict[str, int]()  # places below 0 are among the ready
        for row, (entity, time, values) in enumerate(zip(map(str, batch.entities), times, batch.values, strict=True)):
            if not (latest := self._latest.get(entity)):
                self._warn_once("unknown", f"{entity} wasn't in training. Such entities' rows get no score.")
                places.append(-1)
                continue
            seconds, step = self._step_in_time(time, latest.seconds)
            if step != 0 or latest.values is None or not np.array_equal(values, latest.values, equal_nan=True):
                gap = self._gap(latest.seconds, seconds) if interval and step > 1.5 * interval else []
                entities += [entity] * (len(gap) + 1)
                rows += [-1] * len(gap) + [row]
                clock += [*gap, seconds]
                last[entity], latest.values = len(rows) - 1, values.copy()
            elif entity not in last:
                ready.append(latest.answer())
            places.append(last.get(entity, -len(ready)))
            times[row] = latest.count if time is None else time
            latest.count, latest.seconds = latest.count + 1, seconds
        scored = [self._score(batch, entities, rows, clock)] if rows else []
        for entity, place in last.items():
            self._latest[entity].answers, self._latest[entity].place = scored[0], place
        return times, Answers.joined(scored + ready[::-1]).take(places)

    def answer(self, rows: Sequence[Row]) -> list[dict[str, Any]]:
        """What `update` would return for each of the rows that `read` gave, scored together."""
        times, answers = self._answers(self._reader.joined(rows))
        return [
            ({"entity": row.entity} if self._layout.fleet else {}) | {"time": time} | fields
            for row, time, fields in zip(rows, times, answers.as_dicts(self._fleet.targets), strict=True)
        ]

    def update(
        self, row: Mapping[str, Any] | Sequence[float] | np.ndarray, entity: str | None = None, time: Any = None
    ) -> dict[str, Any]:
        """Score a row: a mapping from column names, or the channels' values in order. Returns `detect`'s fields."""
        return self.answer([self.read(row, entity, time)])[0]

    def update_many(self, rows: Any, entity: str | None = None) -> pl.DataFrame:
        """Score a polars or pandas frame of rows from any entities, or a sequence of what `update` takes.

        Returns a frame of `update`'s answers, in the same order. A tick of a large fleet is many times as fast this
        way. If any row is bad, none is scored. A row without a time gets its number, as text if other rows have times.
        """
        require_not_forked(JAX, POLARS)
        if (columns := columns_of(rows)) is not None:
            batch = self._reader.read_columns(columns)
            named = zip(batch.entities, batch.times, strict=True)
            batch = batch._replace(entities=[self._owner(own if entity is None else entity, at) for own, at in named])
        else:
            is_sequence = isinstance(rows, Iterable) and not isinstance(rows, Mapping | str | bytes)
            require(is_sequence, "update_many takes a frame, or a list of rows. For one row, call update.")
            read = []
            for number, row in enumerate(rows):
                with in_row(number):
                    read.append(self.read(row, entity))
            batch = self._reader.joined(read)
        times, answers = self._answers(batch)
        owners = {"entity": pl.Series(batch.entities, dtype=pl.String)} if self._layout.fleet else {}
        kind = None if times else pl.String if self._reader.has_times(columns) else pl.Int64
        when = {"time": pl.Series(times, dtype=kind, strict=False)}
        return pl.DataFrame(owners | when | answers.as_columns(self._fleet.targets))

    def catch_up(self, entity: str, series: Series, advance: Callable[[float], None]) -> Trace:
        """Score those of a series' rows that come after the entity's last."""
        monitor, latest, seconds = self._monitor(entity), self._latest[entity], series.row_seconds
        if seconds is not None and latest.values is not None:
            # Local times repeat an hour in autumn, so the last row is sought by its readings too.
            tied = np.flatnonzero(seconds == latest.seconds)
            seen = [row for row in tied if np.array_equal(series.values[row], latest.values, equal_nan=True)]
            later = np.flatnonzero(~(seconds <= latest.seconds))
            first = seen[-1] + 1 if seen else later[0] if len(later) else len(seconds)
            if not seen and not len(later):
                ahead = f"the state is {duration(latest.seconds - seconds[-1])} ahead of {entity}'s last row"
                self._warn_once("ahead", f"{ahead}, so no row counts as new. If a clock was wrong, remove the state.")
            series = series.between(int(first), len(seconds))
            seconds = series.row_seconds
        if not len(series.values):
            return Trace.unscored(entity, series, len(self._fleet.targets), [])
        if seconds is not None:
            for filled in self._gap(latest.seconds, seconds[0]):
                monitor.update(np.full((1, len(self._layout.channels)), np.nan), seconds=np.array([filled]))
            latest.seconds, self._first_second = float(seconds[-1]), min(self._first_second, seconds[0])
        trace = scored(monitor, entity, series, advance)
        holding = [one.label(self._names) for one in trace.holdings if one.stop == len(series.values)]
        latest.answers, latest.place = Answers.of(Rows._make(part[-1:] for part in trace.rows), {0: holding}), 0
        latest.values, latest.count = series.values[-1], latest.count + len(series.row)
        return trace

    def heard(self) -> dict[str, float]:
        """When each entity's last row was, in seconds. One that has sent none counts from the fleet's first."""
        last = {name: one.seconds for name, one in self._latest.items() if math.isfinite(one.seconds)}
        self._first_second = min([self._first_second, *last.values()])
        return {name: last.get(name, self._first_second) for name in self._fleet.entities if last}

    def silent(self) -> list[str]:
        """The entities whose last row is long before the fleet's."""
        heard, fitted = {} if self._entity else self.heard(), self._fleet.entities
        now = max(heard.values(), default=0)
        limits = {name: fitted[name].conditions.get("silent", {}).get("limit", math.inf) for name in heard}
        return [name for name, limit in limits.items() if now - heard[name] > limit]

    __call__ = update

    def _states(self) -> dict[str, Arrays]:
        return {
            name: to_arrays({"monitor": monitor.get_state(), "latest": self._latest[name].to_arrays()})
            for name, monitor in self._monitors.items()
        }

    def _set_state(self, entity: str, state: Arrays) -> None:
        self._monitor(entity).set_state(under("monitor", state))
        self._latest[entity] = Latest.from_arrays(under("latest", state))

    def __getstate__(self) -> tuple[Any, ...]:
        require_not_forked(JAX, POLARS)
        return (self._fleet, self._layout, self._options, self._entity), self._first_second, self._states()

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        if is_forked(JAX) or is_forked(POLARS):  # an error here would lose a pool's task, so its first use raises
            return
        arguments, first_second, states = state
        Stream.__init__(self, *arguments)
        self._first_second = first_second
        for entity, arrays in states.items():
            self._set_state(entity, arrays)

    def save(self, path: str | Path) -> None:
        require_not_forked(JAX, POLARS)
        stream_state.write(path, self._fleet, self._first_second, self._states())

    def restore(self, path: str | Path, only: Collection[str] | None = None) -> None:
        """With `only`, just those entities take the saved state, and the others keep theirs."""
        first_second, states = stream_state.read(path, self._fleet)
        if only is None:
            self._monitors, self._latest, self._first_second = {}, {}, math.inf
        self._first_second, wanted = min(self._first_second, first_second), set(states if only is None else only)
        for name, state in states.items():
            if name in wanted:
                whole = set(self._monitor(name).get_state()) <= set(under("monitor", state))
                require(whole and "latest:count" in state, f"{path} is damaged. Choose another path to start afresh.")
                self._set_state(name, state)
