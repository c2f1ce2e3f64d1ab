"""Labelled rows with their features, cut into parts that can be held out."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mtad_jax.online.trace import Trace
from mtad_jax.pipeline.controls.features import Features
from mtad_jax.support.spans import runs
from mtad_jax.tables.verdicts import REAL, UNLABELLED

_FOLDS, _ENOUGH_ENTITIES, _MOST_STRETCHES = 5, 4, 40


class Part(NamedTuple):
    """An entity, or a stretch of one."""

    entity: int
    features: Features
    is_real: np.ndarray
    counts: np.ndarray  # marks the rows that are judged
    fold: int = 0

    @property
    def was_flagged(self) -> np.ndarray:
        return self.features.log_ratio > 0

    def rows(self, rows: slice) -> "Part":
        features = self.features._replace(values=self.features.values[rows])
        return Part(self.entity, features, self.is_real[rows], self.counts[rows])


def by_entity(traces: Mapping[str, Trace], labels: Mapping[str, np.ndarray]) -> list[Part]:
    """An unlabelled row that didn't alert is taken to be normal, or nothing would keep a tuning from flagging it."""
    parts = list[Part]()
    for name, trace in traces.items():
        if trace.context and trace.context.features is not None:
            features = Features(trace.context.features, trace.rows.contribution.shape[1])
            counts = ((labels[name] != UNLABELLED) | (features.log_ratio <= 0)) & ~trace.context.in_maintenance
            parts.append(Part(len(parts), features, (labels[name] == REAL) & counts, counts))
    return parts


def real_events(parts: list[Part]) -> int:
    return sum(len(runs(part.is_real)) for part in parts)


def _stretches(entity: Part) -> list[Part]:
    """Cut halfway between real events."""
    events = runs(entity.is_real)
    middles = (events[1:, 0] + events[:-1, 1]) // 2
    edges = [0, *middles[:: len(middles) // _MOST_STRETCHES + 1].tolist(), len(entity.is_real)]
    return [entity.rows(slice(start, stop)) for start, stop in itertools.pairwise(edges)]


def in_folds(entities: list[Part]) -> tuple[list[Part], str]:
    """The parts, and what they are. Each fold has real events, and its stretches lie together in time."""
    if (labelled := sum(bool(entity.is_real.any()) for entity in entities)) > 1:
        ordered, folds = sorted(entities, key=lambda entity: -entity.is_real.mean()), min(_FOLDS, labelled)
        # A few entities are too few to resample, so their stretches are.
        by_entity = ([entity] if labelled >= _ENOUGH_ENTITIES else _stretches(entity) for entity in ordered)
        return [part._replace(fold=index % folds) for index, own in enumerate(by_entity) for part in own], "entities"
    parts = [part for entity in entities for part in _stretches(entity)]
    has_real = np.array([part.is_real.any() for part in parts])
    numbers = np.maximum(has_real.cumsum() - 1, 0) * min(_FOLDS, has_real.sum()) // has_real.sum()
    return [part._replace(fold=fold) for part, fold in zip(parts, numbers.tolist(), strict=True)], "stretches of time"
