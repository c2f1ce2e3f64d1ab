"""Fitting: from each entity's training rows to its weights, scaler, calibration and threshold reference."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from mtad_jax.conditions.interface import Sight
from mtad_jax.conditions.watch import Learnt, learn_conditions
from mtad_jax.errors import listing, require
from mtad_jax.models import registry
from mtad_jax.models.contract import Errors, Model, Params
from mtad_jax.parallel.threads import on_every_core
from mtad_jax.preparing.cleaning import clean
from mtad_jax.preparing.filling import fill_gaps
from mtad_jax.preparing.preparer import Habits, learn_habits
from mtad_jax.preparing.scaling import Scaler
from mtad_jax.scoring.calibration import RESOLUTION, Calibrator
from mtad_jax.scoring.lead_in import keep_history
from mtad_jax.scoring.windows import WindowScorer, compile_scorer
from mtad_jax.settings import Settings
from mtad_jax.support.pickling import Closures
from mtad_jax.support.progress import log, progress
from mtad_jax.support.timing import phase
from mtad_jax.support.trees import Arrays
from mtad_jax.thresholds import Reference, make_rule
from mtad_jax.training.groups import Job, entity_seed, evenly
from mtad_jax.training.history import LoggedStep, Logging
from mtad_jax.training.skill import skill
from mtad_jax.training.trainer import Trained, train_fleet

LEAST_WINDOWS = 10
_MOST_REFERENCE_ROWS = 50_000
_PAPER_RESOLUTION = 1e-6
_SOLVED_AT_ONCE = 256  # entities


class Fitted(NamedTuple):
    """One entity. `references` holds one for the model's own score, "paper", and one for "calibrated" if it is used."""

    params: Params
    scaler: Scaler
    history: np.ndarray
    calibration: Arrays
    references: dict[str, Reference]
    habits: Habits = Habits()
    conditions: Learnt = {}  # noqa: RUF012


@dataclass
class Fleet:
    settings: Settings
    model: Model
    channels: tuple[str, ...]
    entities: dict[str, Fitted] = field(default_factory=dict)
    training: dict[str, dict[str, float | None]] = field(default_factory=dict)  # steps, loss and held-out figures
    diverged: list[str] = field(default_factory=list)
    units: Mapping[str, str] = field(default_factory=dict)  # by channel, for explanations
    history: dict[str, Sequence[LoggedStep]] = field(default_factory=dict)  # if it was logged; never saved

    def __getstate__(self) -> dict[str, Any]:
        """A built-in model is built again from its settings, and so shares the programs compiled for it."""
        own = self.model if self.settings.name not in registry.NAMES else None
        return vars(self) | {"settings": None, "model": Closures((self.settings, own))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        settings, own = state["model"].value
        vars(self).update(state, settings=settings, model=own or registry.build(settings.name, settings.model))

    def with_unit(self, channel: str, number: str) -> str:
        unit = self.units.get(channel, "")
        return number + " " * (unit not in ("", "%")) + unit

    @property
    def targets(self) -> tuple[str, ...]:
        return tuple(self.channels[index] for index in self.model.config.target_indices)

    def with_settings(self, changes: Mapping[str, Any]) -> "Fleet":
        return dataclasses.replace(self, settings=self.settings.override(changes))

    def only_entity(self) -> str:
        message = f"the model is a fleet of {listing(self.entities)}. Add an entity column, or pass --entity."
        require(len(self.entities) + len(self.diverged) == 1, message)
        return next(iter(self.entities))

    def starting_thresholds(self) -> dict[str, float]:
        references = {name: fitted.references[self.settings.scoring.method] for name, fitted in self.entities.items()}
        return {
            name: float(make_rule(self.settings.threshold, one)(one.scores[:1])[0]) for name, one in references.items()
        }

    def require_survivors(self) -> None:
        require(self.entities, all_diverged(self.diverged))


def all_diverged(names: Sequence[str]) -> str:
    return f"training diverged for {listing(names)}. Lower training.learning_rate."


class _Prepared(NamedTuple):
    job: Job
    scaler: Scaler
    habits: Habits
    conditions: Learnt
    seconds: np.ndarray | None


def _window_ends(usable: np.ndarray, window: int) -> np.ndarray:
    unusable_before = np.r_[0, np.cumsum(~usable)]
    return window + np.flatnonzero(unusable_before[window + 1 :] == unusable_before[: -window - 1])


def _prepare(
    name: str,
    values: np.ndarray,
    usable: np.ndarray | None,
    seconds: np.ndarray | None,
    texts: np.ndarray | None,
    settings: Settings,
) -> _Prepared:
    config, window = settings.data, settings.model.window
    usable = np.ones(len(values), bool) if usable is None else usable
    require(
        len(_window_ends(usable, window)) >= LEAST_WINDOWS,
        f"{name} has {usable.sum()} training rows, and a window of {window} needs {window + LEAST_WINDOWS} in a row. "
        "Give it more rows, or set a smaller model.window.",
    )
    habits, scaler, plain, kept = learn_habits(values, seconds, usable, config, window)
    if len(_window_ends(kept, window)) < LEAST_WINDOWS:
        habits, scaler, plain, kept = learn_habits(
            values, seconds, usable, dataclasses.replace(config, trim=False), window
        )
    job = Job(name, scaler.scale(fill_gaps(plain, config, scaler.median)), _window_ends(kept, window))
    columns = (values, np.empty((len(values), 0)) if texts is None else texts)
    readings, codes = (np.where(kept[:, None], part, np.nan) for part in columns)
    conditions = learn_conditions(Sight(readings, job.series[kept] - 0.5, codes, seconds))
    return _Prepared(job, scaler, habits, conditions, seconds)


def _as_learnt(job: Job, settings: Settings) -> Job:
    """The rows that the model learns from. Calibration sees the originals, as detection will."""
    series = clean(job.series) if settings.data.spectral_residual else job.series
    if variance := settings.data.noise_variance:
        noise = np.random.default_rng(entity_seed(settings.seed, job.name)).normal(0, variance**0.5, series.shape)
        series = series + noise.astype(np.float32)
    return dataclasses.replace(job, series=series)


def _held_out(job: Job, settings: Settings, folds: int) -> list[np.ndarray]:
    if folds > 1:
        return np.array_split(job.ends, folds)
    count = int(np.clip(round(settings.training.validation * len(job.ends)), 2, len(job.ends) - 1))
    return [evenly(job.ends, count) if settings.training.hold_out == "scattered" else job.ends[-count:]]


def _without(job: Job, held_out: np.ndarray) -> Job:
    return dataclasses.replace(job, ends=job.ends[~np.isin(job.ends, held_out, kind="table")], held_out=held_out)


def _errors_at(model: Model, params: Params, job: Job, ends: np.ndarray) -> Errors:
    rows = job.series[ends[0] - model.config.window : ends[-1] + 1]
    errors = WindowScorer(model, params).errors(rows, position=int(ends[0]) - len(job.series))
    return jax.tree.map(lambda part: part[ends - ends[0]], errors)


def _finite(tree: object) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def _calibrated(
    fleet: Fleet, prepared: _Prepared, final: Trained, folds: Sequence[tuple[Params, np.ndarray]]
) -> tuple[Fitted, dict[str, float | None]] | None:
    """`folds` pairs held-out rows with parameters that didn't learn from them. None says that training diverged."""
    job, scaler, habits, conditions, seconds = prepared
    settings, model = fleet.settings, fleet.model
    unseen = np.concatenate([ends for _, ends in folds])
    if settings.scoring.reference == "training":
        folds = [(final.params, job.ends)]
    oldest = job.ends[-_MOST_REFERENCE_ROWS:][0]
    folds = [(params, ends[ends >= oldest]) for params, ends in folds if len(ends) and ends[-1] >= oldest]
    parts = [_errors_at(model, params, job, ends) for params, ends in folds]
    contribution, residual = (np.concatenate(one) for one in zip(*parts, strict=True))
    if not _finite((final.params, final.loss, contribution, residual)):
        return None

    held_out = np.concatenate([ends for _, ends in folds])
    calibration: Arrays = {}
    references = {"paper": Reference.of(contribution, settings.threshold, _PAPER_RESOLUTION)}
    if settings.scoring.method == "calibrated":
        times = None if seconds is None else seconds[held_out]
        levels = job.series[job.ends[-_MOST_REFERENCE_ROWS:]][:, list(model.config.target_indices)]
        calibration, calibrated = Calibrator.fit(settings.scoring, model.views, residual, times, levels)
        references["calibrated"] = Reference.of(calibrated, settings.threshold, RESOLUTION)
        if settings.scoring.stages == "blended":
            references["calibrated"] = references["calibrated"]._replace(unit=np.array(1.0))
    history = keep_history(job.series, job.ends, model.config.window)
    fitted = Fitted(final.params, scaler, history, calibration, references, habits, conditions)
    is_unseen = np.isin(held_out, unseen)
    figures = {
        "steps": final.steps,
        "loss": final.loss,
        "validation_score": float(contribution[is_unseen].sum(1).mean()),
    }
    return fitted, figures | skill(residual[is_unseen, 0], job, held_out[is_unseen], model.config.target_indices)


def _values(prepared: Sequence[_Prepared]) -> int:
    return sum(one.job.series.size for one in prepared)


def _trained(
    model: Model,
    settings: Settings,
    prepared: Sequence[_Prepared],
    checkpoints: Path | None,
    logging: Logging | None = None,
) -> list[tuple[_Prepared, Trained, list[tuple[Params, np.ndarray]]]]:
    """The arguments of `_calibrated`. A closed form is cheap enough to hold out every block in turn, and then none."""
    with phase("prepare"):
        learnt = on_every_core(lambda one: _as_learnt(one.job, settings), prepared, _values(prepared))
    fold_count = settings.training.folds if model.solve is not None else 1
    held_out = {job.name: _held_out(job, settings, fold_count) for job in learnt}
    rounds = [[_without(job, held_out[job.name][fold]) for job in learnt] for fold in range(fold_count)]
    by_fold = [train_fleet(model, settings, jobs, checkpoints, logging) for jobs in rounds]
    final = train_fleet(model, settings, learnt) if fold_count > 1 else by_fold[0]
    return [
        (one, final[name], [(fold[name].params, ends) for fold, ends in zip(by_fold, held_out[name], strict=True)])
        for one, name in zip(prepared, held_out, strict=True)
    ]


def _add_entities(fleet: Fleet, trained: Sequence[tuple], advance: Callable[[float], None]) -> None:
    def calibrated(one: tuple) -> Any:
        outcome = _calibrated(fleet, *one)
        advance(1)
        return outcome

    prepared = [one[0] for one in trained]
    with phase("score"):
        outcomes = on_every_core(calibrated, trained, _values(prepared))
    for name, outcome in zip((one.job.name for one in prepared), outcomes, strict=True):
        if outcome:
            fleet.entities[name], fleet.training[name] = outcome
        else:
            log.warning("%s diverged in training and is left out. Try a lower training.learning_rate.", name)
            fleet.diverged.append(name)


def _batches(prepared: list[_Prepared]) -> list[list[_Prepared]]:
    """Of about one size, so that they share a compiled program, and no more folds' parameters are held at once."""
    count = -(-len(prepared) // _SOLVED_AT_ONCE)
    return [prepared[at * len(prepared) // count : (at + 1) * len(prepared) // count] for at in range(count)]


def fit_fleet(
    model: Model,
    settings: Settings,
    channels: Sequence[str],
    train: Mapping[str, np.ndarray],
    usable: Mapping[str, np.ndarray | None] | None = None,
    checkpoints: Path | None = None,
    seconds: Mapping[str, np.ndarray | None] | None = None,
    texts: Mapping[str, np.ndarray | None] | None = None,
    logging: Logging | None = None,
) -> Fleet:
    """Fit one model per entity of `train`, on the rows that `usable` marks.

    `seconds` are the rows' times, and `texts` the codes of their text columns.
    """
    usable, seconds, texts, fleet = usable or {}, seconds or {}, texts or {}, Fleet(settings, model, tuple(channels))
    with phase("prepare"):
        given = [(name, values, usable.get(name), seconds.get(name), texts.get(name)) for name, values in train.items()]
        prepared = on_every_core(lambda one: _prepare(*one, settings), given, sum(one.size for one in train.values()))

    if model.solve is None:
        trained = _trained(model, settings, prepared, checkpoints, logging)
        fleet.history = {one.job.name: final.history for one, final, _ in trained if final.history}
        with progress("calibrating", len(prepared)) as advance:
            _add_entities(fleet, trained, advance)
        return fleet
    with ThreadPoolExecutor(1) as meanwhile, progress("fitting", len(prepared)) as advance:
        for one in prepared[:1]:
            meanwhile.submit(compile_scorer, model, len(one.job.ends) // settings.training.folds)
        for batch in _batches(prepared):
            _add_entities(fleet, _trained(model, settings, batch, checkpoints), advance)
    return fleet
