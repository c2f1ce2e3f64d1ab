"""Turns an entity's scored rows into incidents that open, grow and close."""

import time

import numpy as np

from mtad_jax.engine.episodes import TOGETHER
from mtad_jax.engine.findings import EVENT_CHANNELS
from mtad_jax.scoring.diagnosis import severity
from mtad_jax.service.scorer import Held
from mtad_jax.service.store.records import ANOMALY, Entity, Incident
from mtad_jax.service.store.row_log import Results
from mtad_jax.support.spans import runs

_DRIFT_GAP = 10  # rows; a noisy channel crosses the line many times
_TALLIED = 100  # channels


class Tracker:
    """For one piece of rows, numbered from `entity.next_row`. `incidents` are the entity's open ones."""

    def __init__(
        self, entity: Entity, incidents: list[Incident], at: np.ndarray, interval: float, merge_gap: int
    ) -> None:
        self._entity, self._at, self._interval, self._merge_gap = entity, at, interval, merge_gap
        self._first, self.incidents = entity.next_row, list(incidents)

    def _gap(self, kind: str) -> int:
        return max(self._merge_gap, _DRIFT_GAP * (kind == "drift"))

    def _current(self, kind: str, start: int) -> list[Incident]:
        reach = self._first + start - 1 - self._gap(kind)
        return [one for one in self.incidents if one.kind == kind and one.last_row >= reach]

    def _opened(self, kind: str, since: int) -> Incident:
        start, row = float(self._at[max(since, 0)] + min(since, 0) * self._interval), max(self._first + since, 0)
        self.incidents.append(
            Incident(self._entity.name, self._entity.labels, kind, start, start, row, row, time.time())
        )
        return self.incidents[-1]

    def _extend(self, incident: Incident, stop: int) -> None:
        if self._first + stop - 1 >= incident.last_row:
            incident.last_row, incident.last = self._first + stop - 1, max(float(self._at[stop - 1]), incident.start)

    def follow_alerts(self, results: Results) -> None:
        for start, stop in runs(results.is_anomaly).tolist() if results.is_anomaly.any() else ():
            incident = next(iter(self._current(ANOMALY, start)), None) or self._opened(ANOMALY, start)
            self._extend(incident, stop)
            worst = severity(results.score[start:stop], results.threshold[start:stop]).max()
            incident.severity, tally = max(incident.severity or 0, float(worst)), incident.tally
            for name, part in zip(results.targets, results.contribution[start:stop].sum(0, dtype=float), strict=True):
                tally[name] = tally.get(name, 0) + float(part)
            ranked, total = sorted(filter(None, tally), key=lambda name: -tally[name]), max(sum(tally.values()), 1e-30)
            incident.tally = {name: tally[name] for name in ranked[:_TALLIED]}
            incident.tally[""] = total - sum(incident.tally.values())  # all the other channels
            incident.channels = ranked[:EVENT_CHANNELS]
            incident.shares = [round(tally[name] / total, 4) for name in incident.channels]

    def follow_condition(self, held: Held) -> None:
        """Channels that freeze or vanish together are one incident."""
        current, began = self._current(held.kind, held.start), self._first + held.since
        own = [one for one in current if held.channel is None or held.channel in one.tally]
        alike = [one for one in current if held.kind in ("stuck", "missing") and abs(one.first_row - began) <= TOGETHER]
        incident = (own + alike or [self._opened(held.kind, held.since)])[0]
        self._extend(incident, held.stop)
        if held.channel is not None:
            incident.tally[held.channel] = self._first + held.stop - 1
            if held.channel not in incident.channels:
                incident.channels, incident.explained_at = [*incident.channels, held.channel], -1

    def close_those_over(self) -> None:
        for incident in self.incidents:
            if incident.last_row < self._first + len(self._at) - 1 - self._gap(incident.kind):
                incident.closed_at = time.time()
