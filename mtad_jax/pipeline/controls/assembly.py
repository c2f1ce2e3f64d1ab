"""Which of these steps a fleet's settings call for, where they go, and each entity's parameters for them."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from mtad_jax.errors import require
from mtad_jax.pipeline.chain import ByStep
from mtad_jax.pipeline.controls import discounting, features, head, muting, patience
from mtad_jax.pipeline.controls.departure import usual_scale
from mtad_jax.pipeline.controls.imputing import fit_relations
from mtad_jax.pipeline.preprocessing.learnt import Preprocessing
from mtad_jax.pipeline.preprocessing.scaling import Scaler
from mtad_jax.pipeline.step import Step
from mtad_jax.settings import Settings
from mtad_jax.thresholds import LOOKS_AHEAD, Reference, make_rule

FEATURES = "features"
WITH_A_STATE = ("muting", FEATURES)  # which a state that was saved under other settings lacks


class _Fitted(Protocol):
    @property
    def scaler(self) -> Scaler: ...
    @property
    def history(self) -> np.ndarray: ...
    @property
    def references(self) -> dict[str, Reference]: ...
    @property
    def preprocessing(self) -> Preprocessing: ...
    @property
    def usual_range(self) -> np.ndarray: ...
    @property
    def unseen(self) -> np.ndarray: ...


def with_controls(
    steps: Mapping[str, Step], settings: Settings, channels: Sequence[str], tuning: head.Tuning | None, is_tuning: bool
) -> dict[str, Step]:
    """While it `is_tuning`, the pipeline ends with the features."""
    has_features = bool(tuning) or is_tuning
    require(
        not (has_features and settings.threshold.name in LOOKS_AHEAD),
        f"the {settings.threshold.name} threshold reads later rows, so it doesn't work with a tuning. Choose another.",
    )
    before = {
        "expectation": {"patience": patience.make_step(settings, channels)},
        "model": {"muting": muting.make_step(settings, channels)},
    }
    found: dict[str, Step | None] = {}
    for name, step in steps.items():
        found |= before.get(name, {}) | {name: step}
    found["discounting"] = discounting.make_step(settings, channels)
    found[FEATURES] = features.make_step(settings) if has_features else None
    found["head"] = head.make_step(settings, tuning) if tuning and not is_tuning else None
    return {name: step for name, step in found.items() if step}


def _first_threshold(settings: Settings, reference: Reference, sensitivity: float) -> float:
    config = dataclasses.replace(settings.threshold, sensitivity=sensitivity, patience=None)
    return max(float(make_rule(config, reference)(reference.scores[:1])[0]), 1e-30)


def parameters(steps: Mapping[str, Step], settings: Settings, fitted: _Fitted, tuned_sensitivity: float) -> ByStep:
    learnt, floor = fitted.preprocessing, settings.auto.floor
    found: ByStep = {"patience": {"interval": learnt.interval}, "discounting": {}}
    if steps.keys() & {"muting", FEATURES}:
        scale = usual_scale(fitted.scaler, learnt.mean, fitted.usual_range, floor)
    if "muting" in steps:
        found["muting"] = scale | fit_relations(fitted.history, floor) | {"unseen": fitted.unseen}
    if FEATURES in steps:
        reference = fitted.references[settings.scoring.method]
        then = _first_threshold(settings, reference, tuned_sensitivity)
        found["head"] = {
            "tuned_at": np.array(then / _first_threshold(settings, reference, settings.threshold.sensitivity))
        }
        found[FEATURES] = scale | found["head"]
        found[FEATURES] |= {
            "usual_ratio": np.log(np.maximum(np.median(reference.scores) / then, 0.1)),
            "step": np.diff(fitted.history, axis=0).std(0) + np.float32(floor),
        }
    return found
