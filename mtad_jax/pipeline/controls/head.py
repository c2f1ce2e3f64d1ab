"""The step that gives a tuned score: a logistic head on the `features`, which a gross fault of a new kind overrules."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mtad_jax.pipeline.controls.discounting import with_contribution
from mtad_jax.pipeline.controls.features import Features
from mtad_jax.pipeline.step import Block, Step
from mtad_jax.settings import Settings
from mtad_jax.support.trees import Arrays

ALIKE = 0.8  # the cosine of two alerts of one kind. One channel, and the same with another, have 0.71
_GROSS_RATIO, _LARGER = 2.0, 3.0  # times the threshold; and times the largest harmless alert of its kind
_GROSS_SPREADS, _LOGITS_A_UNIT = 5.0, 3.0


class Tuning(NamedTuple):
    """What `tune` has learnt, for all the entities."""

    weights: np.ndarray
    bias: np.ndarray  # with the cut, so that a row alerts where its logit is above 0
    harmless: np.ndarray  # (kind, target): the signatures of gross alerts in rows that were labelled normal
    harmless_sizes: np.ndarray  # how far their farthest channel went
    sensitivity: np.ndarray
    outcome: Mapping[str, Any] = {}  # the fields of `TuningOutcome`

    @property
    def arrays(self) -> Arrays:
        return {name: part for name, part in self._asdict().items() if name != "outcome"}


def is_gross(features: Features) -> np.ndarray:
    ratio = features.log_ratio
    return (ratio > 0) & ((features.farthest > _GROSS_SPREADS) | (ratio > np.log(_GROSS_RATIO)))


def is_gross_and_new(features: Features, harmless: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    found = is_gross(features)
    is_alike = features.signature[found] @ harmless.T >= ALIKE
    found[found.copy()] = ~(is_alike & (features.farthest[found][:, None] <= _LARGER * sizes)).any(1)
    return found


def make_step(settings: Settings, tuning: Tuning) -> Step:
    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        features, untuned = Features(block.features, settings.model.outputs), block.score
        logit = (features.values @ tuning.weights).astype(float) + tuning.bias
        score = block.threshold * params["tuned_at"] * np.logaddexp(0, logit / _LOGITS_A_UNIT) / np.log(2)
        is_new = is_gross_and_new(features, tuning.harmless, tuning.harmless_sizes)
        score = np.where(is_new, np.maximum(score, untuned), score)
        if block.weight.size:  # what the operator has ruled out stays so
            score = np.where(untuned > 0, score, 0)
        blame = block.contribution.astype(float) + 1e-30
        contribution = blame * (score / blame.sum(-1))[..., None]
        return state, with_contribution(block.replace(features=Block.features), contribution)

    return Step(step)
