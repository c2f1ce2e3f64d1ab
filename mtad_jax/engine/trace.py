"""One entity's readings with their results."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from mtad_jax.conditions.watch import Holding
from mtad_jax.engine.fleet import Fitted
from mtad_jax.engine.monitor import Context, Rows
from mtad_jax.scoring import diagnosis
from mtad_jax.tables import Series


def usual_range(fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's low and high, without its season."""
    whole = fitted.scaler.low, fitted.scaler.low + fitted.scaler.span  # all that format 1 knows
    low, high = fitted.habits.usual if fitted.habits.usual.size else whole
    return low, high


@dataclass(frozen=True)
class Trace:
    """Readings and results are both in time order. `model` is the fitted entity that scored them."""

    model: str
    series: Series
    rows: Rows
    context: Context | None = None

    @classmethod
    def unscored(cls, model: str, series: Series, targets: int, conditions: list[Holding]) -> "Trace":
        count = len(series.values)
        empty, by_target = np.full(count, np.nan), np.full((count, targets), np.nan, np.float32)
        rows = Rows(empty, empty, np.zeros(count, bool), by_target, by_target, empty)
        return cls(
            model, series, rows, Context(series.values, np.broadcast_to(0.0, series.values.shape), {}, conditions)
        )

    @property
    def readings(self) -> np.ndarray:
        """With counters as rates."""
        return self.context.readings if self.context else self.series.values

    @property
    def holdings(self) -> list[Holding]:
        return self.context.conditions if self.context else []

    @cached_property
    def severity(self) -> np.ndarray:
        return diagnosis.severity(self.rows.score, self.rows.threshold)

    @cached_property
    def input_row(self) -> np.ndarray:
        """For each row in time order, the input row that it is, or the latest one if it only fills a gap."""
        places, first = np.unique(self.series.place, return_index=True)
        return first[np.searchsorted(places, np.arange(len(self.rows.score)), side="right") - 1]

    def time_at(self, rows: Any) -> pl.Series:
        return self.series.time.gather(self.input_row[rows])

    def usual(self, fitted: Fitted | None, rows: Any, channels: Any) -> tuple[np.ndarray, np.ndarray]:
        """The low and the high end of where 99% of the training rows lay, at those rows' time of day."""
        season = (self.context.season if self.context else np.broadcast_to(0.0, self.readings.shape))[rows][
            ..., channels
        ]
        if fitted is None:
            return season + np.nan, season + np.nan
        low, high = usual_range(fitted)
        return season + low[channels], season + high[channels]

    def events(self, channels: tuple[str, ...], min_duration: int = 1, merge_gap: int = 0) -> list[diagnosis.Event]:
        contribution = self.rows.contribution
        if not self.context or self.context.parts:
            return diagnosis.find_events(
                self.rows.is_anomaly, self.severity, contribution, channels, min_duration, merge_gap
            )
        unscored = np.zeros(len(contribution)), np.zeros((len(contribution), 0))
        return diagnosis.find_events(self.rows.is_anomaly, *unscored, channels, min_duration, merge_gap)
