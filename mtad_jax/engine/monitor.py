"""Detection: from one entity's new rows to scores and alerts. A file and a stream go through the same code."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from mtad_jax.conditions.interface import Sight
from mtad_jax.conditions.watch import Holding, Watch, joined
from mtad_jax.engine.fleet import Fleet
from mtad_jax.errors import require, require_known
from mtad_jax.models.contract import Errors
from mtad_jax.preparing.filling import fill_gaps
from mtad_jax.preparing.preparer import Preparer
from mtad_jax.preparing.scaling import Scaler
from mtad_jax.scoring.calibration import Calibrator
from mtad_jax.scoring.lead_in import bridge, could_follow, lead_in
from mtad_jax.scoring.windows import WindowScorer
from mtad_jax.support.trees import Arrays, to_arrays, under
from mtad_jax.thresholds import make_rule

_ROWS_AT_ONCE = 4096  # a whole number of the scorer's chunks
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


def in_ranges(scaler: Scaler, plain: np.ndarray) -> np.ndarray:
    """Training ranges from the middle."""
    with np.errstate(over="ignore"):
        return np.clip((plain - scaler.low) / scaler.span - 0.5, -1e9, 1e9)


def starts_afresh(first: np.ndarray, before: np.ndarray, seconds: np.ndarray, interval: np.ndarray) -> np.ndarray:
    """Marks the timed rows that don't follow the one before them, be that training's last."""
    return (seconds - before > _LONGEST_STEP * interval) | (first & (seconds <= before))


def tamed(errors: Errors) -> tuple[np.ndarray, np.ndarray]:
    """An overflow inside a network must raise an alert, not poison the filters."""
    own = np.nan_to_num(errors.contribution, nan=_LARGEST_SCORE, posinf=_LARGEST_SCORE)
    return own, np.clip(np.nan_to_num(errors.residual, nan=1e3), -1e3, 1e3)


class Seat(Protocol):
    """A monitor's place in a `Lockstep`, which holds its state meanwhile."""

    slot: int
    give_back: Callable[["Monitor"], None]


class Monitor:
    """Scores an entity's rows in the order given, in pieces of any size, with bounded state."""

    def __init__(self, fleet: Fleet, entity: str) -> None:
        require(entity not in fleet.diverged, f"{entity} diverged in training, so it has no model. Fit it again.")
        require_known("entity", entity, fleet.entities)
        self._settings, self.fitted = settings, fitted = fleet.settings, fleet.entities[entity]
        self._targets = list(fleet.model.config.target_indices)
        self.preparer, self.watch = Preparer(fitted.habits, settings.data), Watch(fitted.conditions)
        self._scorer = WindowScorer(fleet.model, fitted.params)
        self.calibrator = None
        if settings.scoring.method == "calibrated":
            self.calibrator = Calibrator(settings.scoring, fleet.model.views, fitted.calibration)
        self.rule = make_rule(settings.threshold, fitted.references[settings.scoring.method])
        self.trail: Arrays = {
            "position": np.array(0),
            "last_second": fitted.habits.last_second,
            "last_reading": fitted.scaler.median,
            "recent": fitted.history[-settings.model.window :],
        }
        self.entity = entity
        self.seat: Seat | None = None

    def _stand_alone(self) -> None:
        if self.seat:
            self.seat.give_back(self)
            self.seat = None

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
        self._stand_alone()
        scaler, count, trail = self.fitted.scaler, len(values), self.trail
        texts = np.empty((count, 0)) if texts is None else texts
        readings, season = self.preparer(values, int(trail["position"]), seconds)
        plain = readings - season if self.fitted.habits.season else readings
        plain = fill_gaps(plain, self._settings.data, trail["last_reading"])
        trail["last_reading"] = plain[-1].astype(float)

        contribution = np.empty((count, len(self._targets)), np.float32)
        expected, paper_score, parts, conditions = np.empty(contribution.shape), np.empty(count, np.float32), [], []
        fresh, step = self._fresh_starts(seconds), max(min(_ROWS_AT_ONCE, _VALUES_AT_ONCE // values.shape[1]), 1)
        for start, stop in itertools.pairwise(sorted({*range(0, count, step), *fresh, count})):
            rows = slice(start, stop)
            scaled, times = scaler.scale(plain[rows]), None if seconds is None else seconds[rows]
            if start in fresh:
                trail["recent"] = self.lead_in(scaled[0], seconds is not None)
            known = np.isfinite(readings[rows][:, self._targets])
            contribution[rows], residual, paper_score[rows], own_parts = self._score(scaled, times, known)
            expected[rows] = scaler.unscale(scaled[:, self._targets] - residual, self._targets)
            expected[rows] += season[rows][:, self._targets]
            conditions += self.watch(Sight(values[rows], in_ranges(scaler, plain[rows]), texts[rows], times), start)
            parts.append(own_parts)
            advance(stop - start)

        score, conditions = contribution.sum(1, dtype=float), joined(conditions)
        threshold = self.rule(score)
        is_anomaly = with_conditions(score > threshold, conditions, self._settings.threshold.alert_on)
        context = Context(
            readings, season, {name: _join([one[name] for one in parts]) for name in parts[0]}, conditions
        )
        return Rows(score, threshold, is_anomaly, contribution, expected, paper_score), context

    def _fresh_starts(self, seconds: np.ndarray | None) -> set[int]:
        position, interval = int(self.trail["position"]), self.fitted.habits.interval
        if seconds is None or self._settings.scoring.lead_in != "bridge" or np.isnan(interval):
            return set() if position else {0}
        before, self.trail["last_second"] = np.append(self.trail["last_second"], seconds[:-1]), np.array(seconds[-1])
        first = np.arange(len(seconds)) == -position
        return set(np.flatnonzero(starts_afresh(first, before, seconds, interval)).tolist())

    def lead_in(self, first: np.ndarray, timed: bool) -> np.ndarray:
        history, window, kind = self.fitted.history, self._settings.model.window, self._settings.scoring.lead_in
        if kind == "repeat":
            return np.repeat(first[None], window, axis=0)
        if kind == "history" or (not timed and could_follow(history, first)):
            return lead_in(history, first, window)
        return bridge(history, first, window)

    def _score(
        self, scaled: np.ndarray, seconds: np.ndarray | None, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """The contributions, the first view's residual, the model's own score, and the score's parts."""
        rows, position = np.concatenate([self.trail["recent"], scaled]), int(self.trail["position"])
        own, residual = tamed(self._scorer.errors(rows, position))
        self.trail.update(recent=rows[-self._settings.model.window :].copy(), position=np.array(position + len(scaled)))
        if not self.calibrator:
            return own, residual[:, 0], own.sum(1), {"error": own.sum(1)}
        signal = self.calibrator.run(residual, position, seconds, scaled[:, self._targets], known)
        return signal.contribution, residual[:, 0], own.sum(1), signal.parts

    def _stateful(self) -> dict[str, Any]:
        parts = {"rule": self.rule, **self.preparer.parts, **self.watch.parts}
        return parts | ({"filters": self.calibrator} if self.calibrator else {})

    def get_state(self) -> Arrays:
        self._stand_alone()
        bridges = self._settings.scoring.lead_in == "bridge"
        own = {name: array for name, array in self.trail.items() if bridges or name != "last_second"}
        return to_arrays(own | {name: part.state for name, part in self._stateful().items()})

    def set_state(self, state: Mapping[str, np.ndarray]) -> None:
        self.seat, given = None, {"last_second": np.array(np.nan), **state}
        self.trail = {name: given[name] for name in self.trail}
        for name, part in self._stateful().items():
            part.state = under(name, state)
