"""Scoring one row at a time."""

import math
import zipfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mtad_jax.conditions.watch import Holding
from mtad_jax.engine.detection import intervals_differ, scored
from mtad_jax.engine.fleet import Fleet
from mtad_jax.engine.monitor import Monitor, Rows
from mtad_jax.engine.trace import Trace
from mtad_jax.errors import InputError, require
from mtad_jax.result import top_channels
from mtad_jax.scoring.diagnosis import severity
from mtad_jax.support import checkpoints
from mtad_jax.support.clocks import duration, is_clock_change
from mtad_jax.support.files import atomic_write, require_outside_models
from mtad_jax.support.progress import log
from mtad_jax.support.trees import Arrays, to_arrays, under
from mtad_jax.tables import Layout, ReadOptions, Series, timeline
from mtad_jax.tables.single_rows import RowReader
from mtad_jax.tables.texts import text_code
from mtad_jax.thresholds import LOOKS_AHEAD

_STATE_VERSION = 1
_ODD_STEPS = 5  # in a row, for each entity, before a warning


class Stream:
    """Gives each row what `detect` would. Its state is of bounded size, per entity.

    A row that raises `InputError` changes nothing, so the stream can go on with the next.
    """

    def __init__(self, fleet: Fleet, layout: Layout, options: ReadOptions, entity: str | None = None) -> None:
        rule = fleet.settings.threshold.name
        require(rule not in LOOKS_AHEAD, f"the {rule} threshold reads later rows, so it can't stream. Choose another.")
        if fleet.settings.data.fill == "linear":
            log.warning("a stream can't see the far side of a gap, so it fills gaps from the past.")
        self._fleet, self._layout, self._reader, self._entity = fleet, layout, RowReader(layout, options), entity
        self._monitors: dict[str, Monitor] = {}
        self._latest: dict[str, Arrays] = {}
        self._warned: set[str] = set()
        self._odd_steps, self._first_second = 0, math.inf
        if entity is not None:
            self._monitor(entity)

    def _monitor(self, entity: str) -> Monitor:
        if entity not in self._monitors:
            self._monitors[entity] = Monitor(self._fleet, entity)
            self._latest[entity] = {"count": np.array(0), "seconds": np.array(math.nan)}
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
        if interval and step > 0:
            self._odd_steps = self._odd_steps + 1 if intervals_differ(interval, step) else 0
            if self._odd_steps == _ODD_STEPS * len(self._monitors):
                apart = f"the interval between rows is {duration(step)}, and was {duration(interval)} in training"
                self._warn_once("interval", f"{apart}, so scores mean little. Send the rows at that interval.")
        return seconds, step

    def _fill_gap(self, entity: str, seconds: float) -> None:
        previous = float(self._latest[entity]["seconds"])
        missing = int(timeline.rows_missing(np.array(seconds - previous), self._layout.interval))
        for filled in np.linspace(previous, seconds, missing + 2)[1:-1]:
            self._monitors[entity].update(np.full((1, len(self._layout.channels)), np.nan), seconds=np.array([filled]))

    def _keep_last(self, entity: str, values: np.ndarray, rows: Rows, holdings: list[Holding]) -> None:
        """So that an exact copy of the last row gets the same answer."""
        names, last = [*self._layout.channels, *self._layout.text_columns], slice(-1, None)
        self._latest[entity].update(
            values=values,
            score=rows.score[last],
            threshold=rows.threshold[last],
            top=top_channels(rows.contribution[last]),
            is_anomaly=rows.is_anomaly[last],
            conditions=np.array([one.label(names) for one in holdings if one.stop == len(rows.score)], str),
        )

    def _of_unknown_entity(self, entity: str, time: Any) -> dict[str, Any]:
        self._warn_once("unknown", f"{entity} wasn't in training. Such entities' rows get no score.")
        alerts = int("unknown-entity" in self._fleet.settings.threshold.alert_on)
        unscored: dict[str, Any] = {
            "score": None,
            "threshold": None,
            "is_anomaly": alerts,
            "severity": None,
            "top_channels": [],
        }
        return {"entity": entity, "time": time, **unscored, "conditions": ["unknown-entity"]}

    def update(
        self, row: Mapping[str, Any] | Sequence[float] | np.ndarray, entity: str | None = None, time: Any = None
    ) -> dict[str, Any]:
        """Score a row: a mapping from column names, or the channels' values in order. Returns `detect`'s fields."""
        values, texts, own_time, own_entity = self._reader.read(row)
        time = own_time if time is None else time
        entity = entity or own_entity or self._entity or self._fleet.only_entity()
        if self._layout.fleet and entity not in self._fleet.entities:
            return self._of_unknown_entity(entity, time)
        monitor, latest = self._monitor(entity), self._latest[entity]
        seconds, step = self._step_in_time(time, float(latest["seconds"]))
        if not (step == 0 and np.array_equal(values, latest["values"], equal_nan=True)):
            self._fill_gap(entity, seconds)
            times = None if math.isnan(seconds) else np.array([seconds])
            rows, context = monitor.observe(values[None], times, np.array([[text_code(cell) for cell in texts]]))
            self._keep_last(entity, values, rows, context.conditions)
        count = int(latest["count"])
        latest.update(count=np.array(count + 1), seconds=np.array(seconds))
        score, threshold, targets = latest["score"], latest["threshold"], self._fleet.targets
        return ({"entity": entity} if self._layout.fleet else {}) | {
            "time": count if time is None else time,
            "score": float(score[0]),
            "threshold": float(threshold[0]),
            "is_anomaly": int(latest.get("is_anomaly", score > threshold)[0]),
            "severity": float(severity(score, threshold)[0]),
            "top_channels": [targets[index] for index in latest["top"][0]],
            "conditions": [str(label) for label in latest.get("conditions", ())],
        }

    def catch_up(self, entity: str, series: Series, advance: Callable[[float], None]) -> Trace:
        """Score those of a series' rows that come after the entity's last."""
        monitor, latest, seconds = self._monitor(entity), self._latest[entity], series.row_seconds
        if seconds is not None and "values" in latest:
            # Local times repeat an hour in autumn, so the last row is sought by its readings too.
            tied = np.flatnonzero(seconds == latest["seconds"])
            seen = [row for row in tied if np.array_equal(series.values[row], latest["values"], equal_nan=True)]
            later = np.flatnonzero(~(seconds <= latest["seconds"]))
            first = seen[-1] + 1 if seen else later[0] if len(later) else len(seconds)
            if not seen and not len(later):
                ahead = f"the state is {duration(latest['seconds'] - seconds[-1])} ahead of {entity}'s last row"
                self._warn_once("ahead", f"{ahead}, so no row counts as new. If a clock was wrong, remove the state.")
            series = series.between(int(first), len(seconds))
            seconds = series.row_seconds
        if not len(series.values):
            return Trace.unscored(entity, series, len(self._fleet.targets), [])
        if seconds is not None:
            self._fill_gap(entity, seconds[0])
            latest["seconds"], self._first_second = np.array(seconds[-1]), min(self._first_second, seconds[0])
        trace = scored(monitor, entity, series, advance)
        self._keep_last(entity, series.values[-1], trace.rows, trace.holdings)
        latest["count"] = np.array(latest["count"] + len(series.row))
        return trace

    def heard(self) -> dict[str, float]:
        """When each entity's last row was, in seconds. One that has sent none counts from the fleet's first."""
        last = {name: float(one["seconds"]) for name, one in self._latest.items() if np.isfinite(one["seconds"])}
        self._first_second = min([self._first_second, *last.values()])
        return {name: last.get(name, self._first_second) for name in self._fleet.entities if last}

    def silent(self) -> list[str]:
        """The entities whose last row is long before the fleet's."""
        heard, fitted = {} if self._entity else self.heard(), self._fleet.entities
        now = max(heard.values(), default=0)
        limits = {name: fitted[name].conditions.get("silent", {}).get("limit", math.inf) for name in heard}
        return [name for name, limit in limits.items() if now - heard[name] > limit]

    __call__ = update

    def _identity(self) -> str:
        method = self._fleet.settings.scoring.method
        scores = {name: fitted.references[method].scores for name, fitted in self._fleet.entities.items()}
        return f"{_STATE_VERSION}:{self._fleet.settings.threshold.name}:{checkpoints.digest(scores)}"

    def save(self, path: str | Path) -> None:
        states = {
            str(index): {"monitor": self._monitors[name].get_state(), "latest": self._latest[name]}
            for index, name in enumerate(self._fleet.entities)
            if name in self._monitors
        }
        require_outside_models(path)
        with atomic_write(path) as file:
            np.savez(
                file,
                allow_pickle=False,
                identity=self._identity(),
                first_second=self._first_second,
                **to_arrays(states),
            )

    def restore(self, path: str | Path) -> None:
        try:
            with np.load(path, allow_pickle=False) as archive:
                arrays = dict(archive)
            identity = str(arrays["identity"])
        except (OSError, ValueError, KeyError, EOFError, TypeError, NotImplementedError, zipfile.BadZipFile) as error:
            raise InputError(f"{path} isn't a stream's saved state. Choose another path to start afresh.") from error
        require(
            identity == self._identity(),
            f"{path} is the state of another model or threshold. Remove it, or choose another path.",
        )
        self._monitors, self._latest, self._first_second = {}, {}, float(arrays.get("first_second", math.inf))
        for index, name in enumerate(self._fleet.entities):
            if state := under(str(index), arrays):
                whole = set(self._monitor(name).get_state()) <= set(under("monitor", state))
                require(whole and "latest:count" in state, f"{path} is damaged. Choose another path to start afresh.")
                self._monitors[name].set_state(under("monitor", state))
                self._latest[name] = under("latest", state)
