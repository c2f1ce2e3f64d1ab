"""Detection: from one entity's new rows to scores and alerts. A file and a stream go through the same code."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from mtad_jax.engine.fleet import Fleet
from mtad_jax.errors import require, require_known
from mtad_jax.preparing.filling import fill_gaps
from mtad_jax.scoring.calibration import Calibrator
from mtad_jax.scoring.lead_in import lead_in
from mtad_jax.scoring.windows import WindowScorer
from mtad_jax.support.trees import Arrays, to_arrays, under
from mtad_jax.thresholds import make_rule

_ROWS_AT_ONCE = 8064  # a whole number of the scorer's chunks
_LARGEST_SCORE = 1e30


class Rows(NamedTuple):
    """One value per row. `contribution` and `expected` are (row, target), the latter in the data's own units."""

    score: np.ndarray
    threshold: np.ndarray
    is_anomaly: np.ndarray
    contribution: np.ndarray
    expected: np.ndarray
    paper_score: np.ndarray


class Monitor:
    """Scores an entity's rows in the order given, in pieces of any size, with bounded state."""

    def __init__(self, fleet: Fleet, entity: str) -> None:
        require(entity not in fleet.diverged, f"{entity} diverged in training, so it has no model. Fit it again.")
        require_known("entity", entity, fleet.entities)
        self._settings, self._fitted = settings, fitted = fleet.settings, fleet.entities[entity]
        self._targets = list(fleet.model.config.target_indices)
        self._scorer = WindowScorer(fleet.model, fitted.params)
        self._calibrator = None
        if settings.scoring.method == "calibrated":
            self._calibrator = Calibrator(settings.scoring, fleet.model.views, fitted.calibration)
        self._rule = make_rule(settings.threshold, fitted.references[settings.scoring.method])
        self._position = 0
        self._last_reading = fitted.scaler.median
        self._recent = fitted.history[-settings.model.window :]

    def update(
        self,
        values: np.ndarray,
        advance: Callable[[float], None] = lambda rows: None,
        seconds: np.ndarray | None = None,
    ) -> Rows:
        """Score the next (row, channel) readings, which may hold NaN. `seconds` are their times."""
        values = fill_gaps(values, self._settings.data, self._last_reading)
        self._last_reading = values[-1].astype(float)
        contribution = np.empty((len(values), len(self._targets)), np.float32)
        expected, paper_score = np.empty(contribution.shape), np.empty(len(values), np.float32)
        for start in range(0, len(values), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            times = None if seconds is None else seconds[rows]
            contribution[rows], expected[rows], paper_score[rows] = self._score(values[rows], times)
            advance(len(values[rows]))
        score = contribution.sum(1, dtype=float)
        threshold = self._rule(score)
        return Rows(score, threshold, score > threshold, contribution, expected, paper_score)

    def _score(self, values: np.ndarray, seconds: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        scaler, window = self._fitted.scaler, self._settings.model.window
        scaled = scaler.scale(values)
        if self._position == 0 and self._settings.scoring.lead_in == "history":
            self._recent = lead_in(self._fitted.history, scaled[0], window)
        elif self._position == 0:
            self._recent = np.repeat(scaled[:1], window, axis=0)
        rows = np.concatenate([self._recent, scaled])
        errors = self._scorer.errors(rows, self._position)
        # An overflow inside a network must raise an alert, not poison the filters.
        own = np.nan_to_num(errors.contribution, nan=_LARGEST_SCORE, posinf=_LARGEST_SCORE)
        residual = np.clip(np.nan_to_num(errors.residual, nan=1e3), -1e3, 1e3)
        contribution = self._calibrator(residual, self._position, seconds) if self._calibrator else own
        self._recent, self._position = rows[-window:].copy(), self._position + len(values)
        return contribution, scaler.unscale(scaled[:, self._targets] - residual[:, 0], self._targets), own.sum(1)

    def get_state(self) -> Arrays:
        own = {"position": self._position, "last_reading": self._last_reading, "recent": self._recent}
        return to_arrays(
            own | {"rule": self._rule.state, "filters": self._calibrator.state if self._calibrator else {}}
        )

    def set_state(self, state: Mapping[str, np.ndarray]) -> None:
        self._position, self._last_reading, self._recent = (
            int(state["position"]),
            state["last_reading"],
            state["recent"],
        )
        self._rule.state = under("rule", state)
        if self._calibrator:
            self._calibrator.state = under("filters", state)
