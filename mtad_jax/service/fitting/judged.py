"""Tunes on the verdicts, as `mtad tune` does. Entities with the same channels share a tuning."""

from collections.abc import Sequence

import numpy as np

from mtad_jax.online.detection import traces_of
from mtad_jax.online.events import ANOMALY
from mtad_jax.pipeline.controls.head import Tuning
from mtad_jax.service.fitting.batch import Fitter
from mtad_jax.service.fitting.histories import Subject
from mtad_jax.service.fitting.preparing import rows_of
from mtad_jax.service.store import records
from mtad_jax.service.store.records import StoredEvent
from mtad_jax.settings import Settings, of_threshold
from mtad_jax.tables.verdicts import NORMAL, REAL, UNLABELLED
from mtad_jax.tuning import TuningOutcome
from mtad_jax.tuning.examples import Part, by_entity
from mtad_jax.tuning.fitting import fit_tuning

# A change that became normal says nothing of alerts like it, which is why a refit learns that from its rows alone.
_LABELS = {records.REAL: REAL, records.HARMLESS: NORMAL}
_MOST_FEATURES = 25_000_000


def is_judged(event: StoredEvent) -> bool:
    return event.kind == ANOMALY and event.verdict in _LABELS


class Examples:
    """Of entities with the same channels."""

    def __init__(self) -> None:
        self._parts, self._settings = list[Part](), list[Settings]()

    @property
    def is_full(self) -> bool:
        return sum(part.features.values.size for part in self._parts) >= _MOST_FEATURES

    def add(self, fitter: Fitter, subject: Subject, events: Sequence[StoredEvent]) -> None:
        """The `subject` leaves out every event, so that its model alerts on them as the service did."""
        judged = [event for event in events if is_judged(event)]
        members = [member for member in subject.members if member.arrival.entity in {event.entity for event in judged}]
        if not members:
            return
        chosen = of_threshold(fitter.settings.flat()) | {"alerts.maintenance": ()}
        fleet, (table, _) = fitter.fitted([subject]).fleet_.with_settings(chosen), fitter.table(members)
        labels = {name: np.full(len(series.values), UNLABELLED) for name, series in table.entities.items()}
        dates = {member.arrival.entity: member.dates for member in members}
        for event in (event for event in judged if event.entity in dates):
            rows = table.entities[event.entity].place[rows_of(event, dates[event.entity])]
            labels[event.entity][rows] = _LABELS[event.verdict or ""]
        parts = by_entity(traces_of(fleet, table, fleet.member_for, False, None, is_tuning=True), labels)
        self._parts += [part._replace(entity=len(self._parts) + part.entity) for part in parts]
        self._settings = [fleet.settings]

    def tuned(self) -> tuple[Tuning | None, TuningOutcome | None]:
        return fit_tuning(self._parts, self._settings[0]) if self._parts else (None, None)
