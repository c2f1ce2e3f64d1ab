"""From labelled rows to a tuning, or to the reason that there is none."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np
from threadpoolctl import threadpool_limits

from mtad_jax.online.detection import traces_of
from mtad_jax.pipeline.controls.head import Tuning, is_gross_and_new
from mtad_jax.pipeline.fleet import Fleet
from mtad_jax.settings import Settings
from mtad_jax.tables import Table
from mtad_jax.tuning import logistic
from mtad_jax.tuning.examples import Part, by_entity, in_folds, real_events
from mtad_jax.tuning.harmless import harmless_kinds
from mtad_jax.tuning.outcome import Tally, TuningOutcome, runs_that_touch
from mtad_jax.tuning.validation import Judge, best_choice, counts_by_cut, counts_of, decided

FEWEST_EVENTS = 3

_Kinds = tuple[np.ndarray, np.ndarray]


def _joined(kinds: list[_Kinds]) -> _Kinds:
    signatures, sizes = zip(*kinds, strict=True)
    return np.concatenate(signatures), np.concatenate(sizes)


def _logits(part: Part, heads: np.ndarray, harmless: _Kinds) -> np.ndarray:
    """(head, row), and infinite where a row alerts whatever the head says."""
    logits = heads[:, :-1].astype(np.float32) @ part.features.values.T + heads[:, -1:]
    return np.where(is_gross_and_new(part.features, *harmless), np.inf, logits)


def _tally(judge: Judge, parts: list[Part], flags: list[np.ndarray]) -> tuple[np.ndarray, Tally]:
    counts = np.array([*map(counts_of, parts, flags)])
    found = sum(runs_that_touch(part.is_real, rows)[0] for part, rows in zip(parts, flags, strict=True))
    false = sum(runs_that_touch(rows & part.counts, part.is_real)[1] for part, rows in zip(parts, flags, strict=True))
    f1, normal_flagged, _ = judge.figures(counts, np.ones(len(parts)))
    return counts, Tally(found, false, float(f1), float(normal_flagged))


@threadpool_limits.wrap(1, "blas")  # on a busy machine, BLAS's threads make these small products many times as slow
def fit_tuning(entities: list[Part], settings: Settings) -> tuple[Tuning | None, TuningOutcome]:
    """Each fold is judged by a head and a cut that the other folds chose. The tuning is the mean of those heads."""
    if (events := real_events(entities)) < FEWEST_EVENTS:
        why = f"there are too few labels. Tuning needs at least {FEWEST_EVENTS} real events, and these have {events}."
        return None, TuningOutcome(False, why, events)
    (parts, held_out), rng = in_folds(entities), np.random.default_rng(settings.seed)
    folds, sample = np.array([part.fold for part in parts]), logistic.sampled(parts, rng)
    numbers, pooled_count = range(folds.max() + 1), parts[0].features.pooled_count
    heads = [logistic.heads(sample.without(fold), pooled_count) for fold in numbers]
    kinds = [harmless_kinds([part for part in parts if part.fold == fold], settings.auto) for fold in numbers]
    of_others = [_joined(kinds[:fold] + kinds[fold + 1 :]) for fold in numbers]
    logits = [_logits(part, heads[part.fold], of_others[part.fold]) for part in parts]

    judge, counts = Judge(parts), np.stack([*map(counts_by_cut, parts, logits)], axis=2)
    choices = [best_choice(judge, counts, folds != fold) for fold in numbers]
    flags = [own[choices[fold][0]] > choices[fold][1] for own, fold in zip(logits, folds, strict=True)]
    untuned, before = _tally(judge, parts, [part.was_flagged for part in parts])
    tuned, after = _tally(judge, parts, flags)
    outcome = TuningOutcome(*decided(judge, untuned, tuned, rng), events, held_out, before, after)
    if not outcome.kept:
        return None, outcome
    head, cut = best_choice(judge, counts, np.ones(len(parts)))
    weights, sensitivity = np.mean(heads, axis=0)[head], np.array(settings.threshold.sensitivity)
    return Tuning(
        weights[:-1].astype(np.float32), np.array(weights[-1] - cut), *_joined(kinds), sensitivity, outcome._asdict()
    ), outcome


def tune_fleet(
    fleet: Fleet, table: Table, labels: Mapping[str, np.ndarray], model_of: Callable[[str], str] = str
) -> tuple[Tuning | None, TuningOutcome]:
    """`labels` are as `read_verdicts` gives them. Only their entities are scored."""
    labelled = dataclasses.replace(table, entities={name: table.entities[name] for name in labels})
    return fit_tuning(
        by_entity(traces_of(fleet, labelled, model_of, False, None, is_tuning=True), labels), fleet.settings
    )
