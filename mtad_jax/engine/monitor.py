"""Detection: from one entity's new rows to scores and alerts. A file and a stream go through the same code."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mtad_jax.conditions.interface import Sight
from mtad_jax.conditions.watch import Holding, Watch, joined
from mtad_jax.engine.fleet import Fleet
from mtad_jax.errors import require, require_known
from mtad_jax.preparing.filling import fill_gaps
from mtad_jax.preparing.preparer import Preparer
from mtad_jax.scoring.calibration import Calibrator
from mtad_jax.scoring.lead_in import bridge, could_follow, lead_in
from mtad_jax.scoring.windows import WindowScorer
from mtad_jax.support.trees import Arrays, to_arrays, under
from mtad_jax.thresholds import make_rule

_ROWS_AT_ONCE = 8064  # a whole number of the scorer's chunks
_VALUES_AT_ONCE = 2**21
_LONGEST_STEP = 5.5  # intervals, between rows that follow each other
_LARGEST_SCORE = 1e30


class Rows(NamedTuple):
    """One value per row. `contribution` and `expected` are (row, target), the latter in the data's own units."""

    score: np.ndarray
    threshold: np.ndarray
    is_anomaly: np.ndarray
    contribution: np.ndarray
    expected: np.ndarray
    paper_score: np.ndarray


class Context(NamedTuple):
    """What explains the `Rows`."""

    readings: np.ndarray  # (row, channel), with counters as rates
    season: np.ndarray  # the part of those that the season explains
    parts: dict[str, np.ndarray]  # what each kind of evidence adds to the score
    conditions: list[Holding]


def _join(pieces: Sequence[np.ndarray]) -> np.ndarray:
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def with_conditions(is_anomaly: np.ndarray, conditions: Sequence[Holding], kinds: Sequence[str]) -> np.ndarray:
    for one in conditions:
        is_anomaly[one.start : one.stop] |= one.kind in kinds
    return is_anomaly


class Monitor:
    """Scores an entity's rows in the order given, in pieces of any size, with bounded state."""

    def __init__(self, fleet: Fleet, entity: str) -> None:
        require(entity not in fleet.diverged, f"{entity} diverged in training, so it has no model. Fit it again.")
        require_known("entity", entity, fleet.entities)
        self._settings, self._fitted = settings, fitted = fleet.settings, fleet.entities[entity]
        self._targets = list(fleet.model.config.target_indices)
        self._preparer, self._watch = Preparer(fitted.habits, settings.data), Watch(fitted.conditions)
        self._scorer = WindowScorer(fleet.model, fitted.params)
        self._calibrator = None
        if settings.scoring.method == "calibrated":
            self._calibrator = Calibrator(settings.scoring, fleet.model.views, fitted.calibration)
        self._rule = make_rule(settings.threshold, fitted.references[settings.scoring.method])
        self._position, self._last_second = 0, float(fitted.habits.last_second)
        self._last_reading = fitted.scaler.median
        self._recent = fitted.history[-settings.model.window :]

    def update(
        self,
        values: np.ndarray,
        advance: Callable[[float], None] = lambda rows: None,
        seconds: np.ndarray | None = None,
    ) -> Rows:
        """Score the next (row, channel) readings, which may hold NaN. `seconds` are their times."""
        return self.observe(values, seconds, advance=advance)[0]

    def observe(
        self,
        values: np.ndarray,
        seconds: np.ndarray | None = None,
        texts: np.ndarray | None = None,
        advance: Callable[[float], None] = lambda rows: None,
    ) -> tuple[Rows, Context]:
        """`update`, with what explains it. `texts` are the codes of the rows' text columns."""
        scaler, count = self._fitted.scaler, len(values)
        texts = np.empty((count, 0)) if texts is None else texts
        readings, season = self._preparer(values, self._position, seconds)
        plain = fill_gaps(
            readings - season if self._fitted.habits.season else readings, self._settings.data, self._last_reading
        )
        self._last_reading = plain[-1].astype(float)

        contribution = np.empty((count, len(self._targets)), np.float32)
        expected, paper_score, parts, conditions = np.empty(contribution.shape), np.empty(count, np.float32), [], []
        fresh, step = self._fresh_starts(seconds), max(min(_ROWS_AT_ONCE, _VALUES_AT_ONCE // values.shape[1]), 1)
        for start, stop in itertools.pairwise(sorted({*range(0, count, step), *fresh, count})):
            rows = slice(start, stop)
            scaled, times = scaler.scale(plain[rows]), None if seconds is None else seconds[rows]
            if start in fresh:
                self._recent = self._lead_in(scaled[0], seconds is not None)
            known = np.isfinite(readings[rows][:, self._targets])
            contribution[rows], residual, paper_score[rows], own_parts = self._score(scaled, times, known)
            expected[rows] = scaler.unscale(scaled[:, self._targets] - residual, self._targets)
            expected[rows] += season[rows][:, self._targets]
            with np.errstate(over="ignore"):
                in_ranges = np.clip((plain[rows] - scaler.low) / scaler.span - 0.5, -1e9, 1e9)
            conditions += self._watch(Sight(values[rows], in_ranges, texts[rows], times), start)
            parts.append(own_parts)
            advance(stop - start)

        score, conditions = contribution.sum(1, dtype=float), joined(conditions)
        threshold = self._rule(score)
        is_anomaly = with_conditions(score > threshold, conditions, self._settings.threshold.alert_on)
        context = Context(
            readings, season, {name: _join([one[name] for one in parts]) for name in parts[0]}, conditions
        )
        return Rows(score, threshold, is_anomaly, contribution, expected, paper_score), context

    def _fresh_starts(self, seconds: np.ndarray | None) -> set[int]:
        """The rows that don't follow the one before them, be that training's last."""
        first, interval = {0} if self._position == 0 else set(), float(self._fitted.habits.interval)
        if seconds is None or self._settings.scoring.lead_in != "bridge" or np.isnan(interval):
            return first
        before, self._last_second = np.append(self._last_second, seconds[:-1]), float(seconds[-1])
        apart = seconds - before > _LONGEST_STEP * interval
        apart[0] |= bool(first) and seconds[0] <= before[0]
        return set(np.flatnonzero(apart).tolist())

    def _lead_in(self, first: np.ndarray, timed: bool) -> np.ndarray:
        history, window, kind = self._fitted.history, self._settings.model.window, self._settings.scoring.lead_in
        if kind == "repeat":
            return np.repeat(first[None], window, axis=0)
        if kind == "history" or (not timed and could_follow(history, first)):
            return lead_in(history, first, window)
        return bridge(history, first, window)

    def _score(
        self, scaled: np.ndarray, seconds: np.ndarray | None, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """The contributions, the first view's residual, the model's own score, and the score's parts."""
        rows, position = np.concatenate([self._recent, scaled]), self._position
        errors = self._scorer.errors(rows, position)
        self._recent, self._position = rows[-self._settings.model.window :].copy(), position + len(scaled)
        # An overflow inside a network must raise an alert, not poison the filters.
        own = np.nan_to_num(errors.contribution, nan=_LARGEST_SCORE, posinf=_LARGEST_SCORE)
        residual = np.clip(np.nan_to_num(errors.residual, nan=1e3), -1e3, 1e3)
        if not self._calibrator:
            return own, residual[:, 0], own.sum(1), {"error": own.sum(1)}
        signal = self._calibrator.run(residual, position, seconds, scaled[:, self._targets], known)
        return signal.contribution, residual[:, 0], own.sum(1), signal.parts

    def _stateful(self) -> dict[str, Any]:
        parts = {"rule": self._rule, **self._preparer.parts, **self._watch.parts}
        return parts | ({"filters": self._calibrator} if self._calibrator else {})

    def get_state(self) -> Arrays:
        own = {"position": self._position, "last_reading": self._last_reading, "recent": self._recent}
        if self._settings.scoring.lead_in == "bridge":
            own["last_second"] = self._last_second
        return to_arrays(own | {name: part.state for name, part in self._stateful().items()})

    def set_state(self, state: Mapping[str, np.ndarray]) -> None:
        self._position, self._last_second = int(state["position"]), float(state.get("last_second", np.nan))
        self._last_reading, self._recent = state["last_reading"], state["recent"]
        for name, part in self._stateful().items():
            part.state = under(name, state)
