"""One entity's place in its model's runner, and its results as the store keeps them."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtad_jax.online.clock import RowBatch
from mtad_jax.online.events import BETWEEN_LABELS, Event, labels_by_row
from mtad_jax.online.outputs import Context, Rows
from mtad_jax.service.arrivals import Arrival, under
from mtad_jax.service.naming import as_channels
from mtad_jax.service.store.model_store import StoredModel
from mtad_jax.service.store.row_log import Results
from mtad_jax.support.trees import Arrays
from mtad_jax.tables.parsing.texts import text_code


class Outcome(NamedTuple):
    results: Results | None
    conditions: list[Event]
    repeats: np.ndarray | None = None  # with conditions: whether all of a row's readings are those of the row before


class Scorer:
    """`learnt` has the keys of the series that the model was fitted on. It is None where rows have channels' names."""

    def __init__(self, model: StoredModel, entity: str, member: str, learnt: frozenset[str] | None) -> None:
        self.fleet, self.layout, self.runner, self._learnt = model.fleet, model.layout, model.runner, learnt
        self.entity, self.member, self.fitted = entity, member, model.fleet.entities[member]
        self.identity = f"{model.name}:{member}:ThresholdConfig(name={model.fleet.settings.threshold.name!r}"
        self.restart()

    def can_go_on_from(self, identity: str) -> bool:
        """A state suits any sensitivity, as a stream's does. Earlier releases named all the threshold's settings."""
        return identity.startswith(self.identity)

    @property
    def state(self) -> Arrays:
        return self.runner.state_of(self.entity)

    def restore(self, state: Arrays) -> None:
        self.runner.restore(self.entity, self.member, state)

    def restart(self) -> None:
        self.runner.start({self.entity: self.member})

    def batch_of(self, arrival: Arrival) -> RowBatch:
        return RowBatch.of([self._rows_of(arrival)])

    def values_of(self, arrival: Arrival) -> np.ndarray:
        channels = self.fleet.channels
        if self._learnt is not None:
            return as_channels(arrival.columns, arrival.values, channels, self._learnt)
        return arrival.values if arrival.columns == channels else under(channels, [(arrival.columns, arrival.values)])

    def _rows_of(self, arrival: Arrival) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        texts = arrival.texts_for(len(self.layout.text_columns)) if self.layout.text_columns else None
        return (
            self.values_of(arrival),
            arrival.seconds,
            np.array([[*map(text_code, row)] for row in texts]) if texts else None,
        )

    def _outcome(self, values: np.ndarray, before: np.ndarray, rows: Rows, context: Context) -> Outcome:
        fleet, low, conditions = self.fleet, self.fitted.usual_range[0], context.conditions
        usual = context.usual_under(self.fitted, slice(None), slice(None))
        labels = [text.replace(BETWEEN_LABELS, ";") for text in labels_by_row(conditions, len(values))]
        results = Results(
            *(fleet.channels, fleet.targets, fleet.units, low, rows.score, rows.threshold, rows.is_anomaly, labels),
            *(context.readings, *usual, rows.contribution, context.parts, context.accepted),
        )
        repeats = ((values == np.vstack([before, values[:-1]])) | np.isnan(values)).all(1) if conditions else None
        return Outcome(results, conditions, repeats)


def score(scorers: Sequence[Scorer], arrivals: Sequence[Arrival]) -> list[Outcome]:
    """Each scorer's arrival. Those of one model go through its runner together."""
    by_runner, outcomes = defaultdict(list), {}
    for scorer, arrival in zip(scorers, arrivals, strict=True):
        by_runner[scorer.runner].append((scorer, scorer._rows_of(arrival)))
    for runner, given in by_runner.items():
        entities = [scorer.entity for scorer, _ in given]
        before, scored = (
            runner.clock(entities)["values"],
            runner.run(entities, RowBatch.of([rows for _, rows in given])),
        )
        for index, (scorer, rows) in enumerate(given):
            outcomes[scorer] = scorer._outcome(rows[0], before[index], *scored.of(index))
    return [outcomes[scorer] for scorer in scorers]


def stretches(arrival: Arrival) -> list[Arrival]:
    """Cut where rows begin or cease to have times."""
    cuts = (np.flatnonzero(np.diff(np.isnan(arrival.seconds))) + 1).tolist()
    edges = itertools.pairwise([0, *cuts, len(arrival.seconds)])
    return [arrival.only(np.arange(*edge)) for edge in edges] if cuts else [arrival]
