"""What detection returns."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from mtad_jax.conditions.watch import labels_by_row
from mtad_jax.engine.episodes import Silence, column_names, own_episodes, silences
from mtad_jax.engine.findings import EVENT_CHANNELS, finding_of, findings_of
from mtad_jax.engine.fleet import Fleet
from mtad_jax.engine.reasons import reason
from mtad_jax.engine.trace import Trace
from mtad_jax.errors import require
from mtad_jax.metrics import Labels, Scored, evaluate
from mtad_jax.preparing.filling import fill_gaps
from mtad_jax.report.subject import Finding, Subject
from mtad_jax.scoring import diagnosis
from mtad_jax.scoring.diagnosis import top_channels
from mtad_jax.scoring.windows import WindowScorer
from mtad_jax.support.files import atomic_write, require_outside_models
from mtad_jax.support.forking import JAX, POLARS, require_not_forked
from mtad_jax.tables.table import SINGLE

TOP_CHANNELS = diagnosis.TOP_CHANNELS
_WINDOWS_BEFORE = 16
_NEED_A_MODEL = ("score", "threshold", "severity", "top_channels")


def safe_for_spreadsheets(frame: pl.DataFrame) -> pl.DataFrame:
    """Put an apostrophe before any text that a spreadsheet would run as a formula."""
    text = pl.col(pl.String)
    is_formula = text.str.contains(r"^\s*[=+\-@\t\r]") & ~text.str.contains(r"^[-+]?[0-9.,]+([eE][-+]?\d+)?$")
    return frame.with_columns(pl.when(is_formula).then("'" + text).otherwise(text).name.keep())


class Result(Mapping[str, "Result"]):
    """Arrays with one item per input row, in input order. `result[name]` is one entity's part."""

    def __init__(
        self,
        fleet: Fleet,
        traces: dict[str, Trace],
        is_fleet: bool,
        heard: Mapping[str, float] | None = None,
        source: str | None = None,
    ) -> None:
        self.fleet, self.traces, self.is_fleet, self._heard, self._source = fleet, traces, is_fleet, heard, source

    def __getitem__(self, entity: str) -> "Result":
        return Result(self.fleet, {entity: self.traces[entity]}, is_fleet=False, source=self._source)

    def __iter__(self) -> Iterator[str]:
        return iter(self.traces)

    def __len__(self) -> int:
        return len(self.traces)

    def __eq__(self, other: object) -> bool:
        """Whether both have the same entities, channels, times, scores and alerts, row for row."""
        if not isinstance(other, Result):
            return NotImplemented
        if self is other:
            return True
        arrays = ("score", "threshold", "is_anomaly", "contribution", "expected")
        return (
            (set(self), self.channels) == (set(other), other.channels)
            and all(np.array_equal(getattr(self, name), getattr(other, name), equal_nan=True) for name in arrays)
            and self.to_polars().equals(other.to_polars())
        )

    def __repr__(self) -> str:
        return f"Result({len(self.score)} rows, {self.is_anomaly.sum()} anomalous, entities={list(self)})"

    @cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(np.concatenate([trace.series.row for trace in self.traces.values()]), kind="stable")

    def _gather(self, parts: list[np.ndarray]) -> np.ndarray:
        placed = [part[trace.series.place] for part, trace in zip(parts, self.traces.values(), strict=True)]
        return np.concatenate(placed)[self._order]

    def _field(self, name: str) -> np.ndarray:
        return self._gather([getattr(trace.rows, name) for trace in self.traces.values()])

    @property
    def channels(self) -> tuple[str, ...]:
        """The columns of `contribution` and `expected`."""
        return self.fleet.targets

    @cached_property
    def score(self) -> np.ndarray:
        return self._field("score")

    @cached_property
    def threshold(self) -> np.ndarray:
        return self._field("threshold")

    @cached_property
    def is_anomaly(self) -> np.ndarray:
        return self._field("is_anomaly")

    @cached_property
    def contribution(self) -> np.ndarray:
        """(row, channel). Each row adds up to its score."""
        return self._field("contribution")

    @cached_property
    def expected(self) -> np.ndarray:
        return self._field("expected")

    @cached_property
    def usual(self) -> tuple[np.ndarray, np.ndarray]:
        """The (row, channel) low and high ends of the usual range, at each row's time. A counter's is of its rate."""
        targets, fitted = list(self.fleet.model.config.target_indices), self.fleet.entities.get
        low, high = zip(
            *(one.usual(fitted(one.model), slice(None), targets) for one in self.traces.values()), strict=True
        )
        return self._gather(list(low)), self._gather(list(high))

    @property
    def severity(self) -> np.ndarray:
        return diagnosis.severity(self.score, self.threshold)

    @property
    def time(self) -> pl.Series:
        require_not_forked(POLARS)
        times = [trace.series.time.to_frame("time") for trace in self.traces.values()]
        return pl.concat(times, how="vertical_relaxed")["time"].gather(self._order)

    @property
    def entity(self) -> pl.Series:
        require_not_forked(POLARS)
        counts = [len(trace.series.row) for trace in self.traces.values()]
        return pl.Series("entity", list(self)).gather(np.repeat(np.arange(len(self)), counts)[self._order])

    def to_polars(self) -> pl.DataFrame:
        """The table that `mtad detect` writes."""
        require_not_forked(POLARS)
        names = pl.Series(self.channels)
        top = self._gather([top_channels(trace.rows.contribution) for trace in self.traces.values()])
        ranked = pl.DataFrame({str(rank): names.gather(indices) for rank, indices in enumerate(top.T)})
        labels = [
            np.array(labels_by_row(trace.holdings, column_names(self.fleet, trace), len(trace.rows.score)), object)
            for trace in self.traces.values()
        ]
        columns = {
            "time": self.time,
            "score": self.score,
            "threshold": self.threshold,
            "is_anomaly": self.is_anomaly.astype(np.int8),
            "severity": self.severity,
            "top_channels": ranked.select(pl.concat_str(pl.all(), separator=";")).to_series(),
            "conditions": pl.Series(self._gather(labels), dtype=pl.String),
        }
        frame = pl.DataFrame(({"entity": self.entity} if self.is_fleet else {}) | columns)
        return frame.with_columns(pl.when(pl.col("score").is_not_nan()).then(pl.col(_NEED_A_MODEL)).name.keep())

    def to_pandas(self) -> Any:
        import pandas

        return pandas.DataFrame({column.name: column.to_numpy() for column in self.to_polars()})

    def events(self, min_duration: int = 1, merge_gap: int = 0) -> pl.DataFrame:
        """One row per event. `channels` and `shares` list the five most to blame. Durations count rows."""
        require_not_forked(POLARS)
        frames = []
        for entity, trace in self.traces.items():
            events = trace.events(self.channels, min_duration, merge_gap)
            times = {at: trace.time_at([getattr(event, at) for event in events]) for at in ("start", "end", "peak")}
            details = {
                "rows": pl.Series([event.end - event.start + 1 for event in events], dtype=pl.Int64),
                "severity": pl.Series([event.severity for event in events], dtype=pl.Float64),
                "channels": pl.Series(
                    [list(event.blame)[:EVENT_CHANNELS] for event in events], dtype=pl.List(pl.String)
                ),
                "shares": pl.Series(
                    [list(event.blame.values())[:EVENT_CHANNELS] for event in events], dtype=pl.List(pl.Float64)
                ),
                "reason": pl.Series([reason(self.fleet, trace, event) for event in events], dtype=pl.String),
            }
            named = {"entity": pl.Series([entity] * len(events), dtype=pl.String)} if self.is_fleet else {}
            frames.append(pl.DataFrame(named | times | details))
        if "silent" in self.fleet.settings.threshold.alert_on:  # an entity that stays down has no row to flag
            frames += [one.frame().drop("kind").with_columns(peak="end", rows=0) for one in self._silences()]
        return pl.concat(frames, how="diagonal_relaxed")

    def conditions(self) -> pl.DataFrame:
        """One row per episode of a condition: its `entity`, `kind`, `channels`, `start`, `end` and `reason`."""
        require_not_forked(POLARS)
        own = [own_episodes(self.fleet, name, trace) for name, trace in self.traces.items()]
        return pl.concat(own + [one.frame() for one in self._silences()], how="vertical_relaxed")

    def _silences(self) -> list[Silence]:
        return silences(self.fleet, self.traces, self._heard) if self.is_fleet else []

    def attention(self, start: int, end: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each attention map before and during one entity's rows `start` to `end`. Empty if the model has none."""
        require_not_forked(JAX)
        require(len(self) == 1, "attention belongs to one entity. Call it on result[name].")
        trace, fleet = next(iter(self.traces.values())), self.fleet
        fitted, (start, end) = fleet.entities[trace.model], sorted(trace.series.place[[start, end]].tolist())
        first = max(start - fleet.model.config.window - _WINDOWS_BEFORE, 0)
        plain = trace.readings[first : end + 1] - (trace.context.season[first : end + 1] if trace.context else 0)
        values = fill_gaps(plain, fleet.settings.data, fitted.scaler.median)
        scorer, rows = WindowScorer(fleet.model, fitted.params), fitted.scaler.scale(values)
        before = scorer.attention(rows, np.arange(start - _WINDOWS_BEFORE, start) - first)
        during = scorer.attention(rows, np.arange(start, end + 1) - first)
        return {name: (before[name], during[name]) for name in before}

    def write_csv(self, path: str | Path) -> None:
        require_outside_models(path)
        with atomic_write(path) as file:
            write_csv(self.to_polars(), file)

    def _subject(self, name: str, title: str) -> Subject:
        trace, own = self.traces[name], self[name]
        labels, rows = trace.series.labels, trace.rows
        return Subject(
            title,
            self.fleet.channels,
            self.channels,
            trace.readings,
            *(rows.score, rows.threshold, rows.is_anomaly, rows.contribution),
            usual=partial(trace.usual, self.fleet.entities[trace.model]),
            units=self.fleet.units,
            seconds=trace.series.row_seconds,
            sample_time=str(trace.time_at([0])[0]),
            labels=None if labels is None else labels[trace.input_row],
            metrics=None if labels is None else evaluate(Labels(labels), Scored(own.score, own.is_anomaly), buffer=0),
        )

    def _findings(self, name: str, title: str, events: list[diagnosis.Event]) -> list[Finding]:
        trace = self.traces[name]

        def attention(event: diagnosis.Event) -> Any:
            return self[name].attention(*trace.input_row[[event.start, event.end]])

        return findings_of(self.fleet, title, trace, events, attention)

    def report(self, path: str | Path, min_duration: int = 1, merge_gap: int = 0, protocol: Sequence[str] = ()) -> None:
        """Write one self-contained HTML page. `protocol` lists the steps of a published one, if they set the alerts."""
        from mtad_jax.report.document import write_document  # Jinja is slow to import

        require_not_forked(JAX, POLARS)
        require_outside_models(path)
        subjects, findings = [], [finding_of(one) for one in self._silences()]
        for name, trace in self.traces.items():
            title = name if self.is_fleet or name != SINGLE else self._source or "readings"
            is_scored = np.isfinite(trace.rows.score[:1]).any()
            subjects += [self._subject(name, title)] if is_scored else []
            events = trace.events(self.channels, min_duration, merge_gap) if is_scored else []
            findings += self._findings(name, title, events)
        write_document(Path(path), self._source, subjects, findings, self.fleet.settings, self.fleet.diverged, protocol)


def write_csv(frame: pl.DataFrame, file: Any) -> None:
    """Lists are joined with semicolons, and their numbers rounded."""
    lists = [name for name, dtype in frame.schema.items() if dtype == pl.List]
    frame = frame.with_columns(pl.col(pl.List(pl.Float64)).list.eval(pl.element().round(3)))
    frame = frame.with_columns(pl.col(lists).cast(pl.List(pl.String)).list.join(";"))
    naive = [name for name, dtype in frame.schema.items() if isinstance(dtype, pl.Datetime) and not dtype.time_zone]
    frame = frame.with_columns(pl.col(naive).dt.to_string("%Y-%m-%d %H:%M:%S%.f"))
    safe_for_spreadsheets(frame.with_columns(pl.col(pl.String).replace("", None))).write_csv(file)
