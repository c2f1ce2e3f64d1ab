"""One entity's readings with their results."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from mtad_jax.online.events import Event, Tracker, find_events, severity
from mtad_jax.online.outputs import Context, Rows
from mtad_jax.pipeline.fleet import Fitted
from mtad_jax.tables import Series


def as_rows(series: Series) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """What `RowBatch.of` takes."""
    return series.values, series.row_seconds, series.row_texts


@dataclass(frozen=True)
class Trace:
    """Readings and results are both in time order. `model` is the fitted entity that scored them."""

    model: str
    series: Series
    rows: Rows
    context: Context | None = None

    @classmethod
    def unscored(cls, model: str, series: Series, targets: int, conditions: list[Event]) -> "Trace":
        count = len(series.values)
        empty, by_target = np.full(count, np.nan), np.full((count, targets), np.nan, np.float32)
        rows = Rows(empty, empty, np.zeros(count, bool), by_target, by_target, empty)
        return cls(model, series, rows, Context.plain(series.values, {}, conditions))

    @property
    def readings(self) -> np.ndarray:
        """With counters as rates."""
        return self.context.readings if self.context else self.series.values

    @property
    def conditions(self) -> list[Event]:
        return self.context.conditions if self.context else []

    @cached_property
    def severity(self) -> np.ndarray:
        return severity(self.rows.score, self.rows.threshold)

    @cached_property
    def row_seconds(self) -> np.ndarray | None:
        return self.series.row_seconds

    @cached_property
    def input_row(self) -> np.ndarray:
        """For each row in time order, the input row that it is, or the latest one if it only fills a gap."""
        places, first = np.unique(self.series.place, return_index=True)
        return first[np.searchsorted(places, np.arange(len(self.rows.score)), side="right") - 1]

    def time_at(self, rows: Any) -> pl.Series:
        return self.series.time.gather(self.input_row[rows])

    def placed(self, entity: str, event: Event) -> Event:
        """A copy with its entity and its times."""
        rows = [max(event.start, 0), event.end]
        start, end = rows if self.row_seconds is None else self.row_seconds[rows].tolist()
        return replace(event, entity=entity, start_time=start, end_time=end)

    def usual(self, fitted: Fitted | None, rows: Any, channels: Any) -> tuple[np.ndarray, np.ndarray]:
        """The low and the high end of where 99% of readings lie, under those rows' expectation."""
        if fitted is None:
            return (nothing := np.full(self.readings[rows][..., channels].shape, np.nan)), nothing
        return (self.context or Context.plain(self.readings, {}, [])).usual_under(fitted, rows, channels)

    def events(self, channels: tuple[str, ...], min_duration: int = 1, merge_gap: int = 0) -> list[Event]:
        is_scored, contribution = not self.context or self.context.parts, self.rows.contribution
        severities, parts = (
            (self.severity, contribution) if is_scored else (np.zeros(len(contribution)), contribution[:, :0])
        )
        return find_events(self.rows.is_anomaly, severities, parts, channels, min_duration, merge_gap)

    @cached_property
    def condition_events(self) -> list[Event]:
        """In the order in which their causes began."""
        tracker = Tracker()
        tracker.follow_conditions(self.conditions)
        return sorted(tracker.events, key=lambda event: event.start)
