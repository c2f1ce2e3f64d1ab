"""An incident's reason, in `mtad detect`'s own words, from the rows in the store."""

import dataclasses

import numpy as np

from mtad_jax.conditions.watch import Holding
from mtad_jax.engine.episodes import TOGETHER, sentence
from mtad_jax.engine.monitor import Context, Rows
from mtad_jax.engine.reasons import reason
from mtad_jax.engine.trace import Trace, usual_range
from mtad_jax.scoring.diagnosis import Event
from mtad_jax.service.scorer import Scorer
from mtad_jax.service.store.records import ANOMALY, Entity, Incident
from mtad_jax.service.store.row_log import RowLog
from mtad_jax.tables import Series

_MOST_ROWS, _ROWS_AROUND = 1000, 50
_STALEST = 30  # rows by which an open incident's reason may be behind


def is_due(incident: Incident) -> bool:
    """Reading rows back is slow, so a reason is renewed less often as its incident ages."""
    behind = incident.last_row - incident.explained_at
    return incident.explained_at < 0 or incident.closed_at is not None or behind >= min(incident.rows / 4, _STALEST)


def _trace(log: RowLog, entity: Entity, scorer: Scorer, first: int, last: int) -> tuple[int, Trace] | None:
    """The first row's number, and the rows. None if they were scored under other channels."""
    scored = log.as_scored(entity, first, last)
    if not scored or (scored[2].channels, scored[2].targets) != (scorer.fleet.channels, scorer.fleet.targets):
        return None
    (numbers, _, results), names = scored, scorer.layout.text_columns
    logged = log.as_they_came(entity, int(numbers[0]), int(numbers[-1]))
    if not logged or len(logged.numbers) != len(numbers):
        return None
    arrival = logged.arrival
    seconds = None if np.isnan(arrival.seconds).any() else arrival.seconds
    series = dataclasses.replace(
        Series.plain(scorer.values_of(arrival)), seconds=seconds, texts=arrival.text_frame(names)
    )
    rows = Rows(results.score, results.threshold, results.is_anomaly, results.contribution, results.low, results.score)
    season = np.nan_to_num(results.low - usual_range(scorer.fitted)[0])
    return int(numbers[0]), Trace(
        scorer.member, series, rows, Context(results.readings, season, dict(results.parts), [])
    )


def explain(log: RowLog, entity: Entity, scorer: Scorer, incident: Incident) -> None:
    """The reason stays as it is if a refit has dropped its channels."""
    first, incident.explained_at = max(incident.first_row, incident.last_row - _MOST_ROWS), incident.last_row
    if not (found := _trace(log, entity, scorer, first - _ROWS_AROUND, incident.last_row + _ROWS_AROUND)):
        return
    offset, trace = found
    start, end = max(first - offset, 0), incident.last_row - offset
    if end < start:
        return
    if incident.kind == ANOMALY:
        shares = zip(incident.channels, incident.shares, strict=True)
        if blame := {name: share for name, share in shares if name in scorer.fleet.channels}:
            event = Event(
                start, end, start + int(trace.severity[start : end + 1].argmax()), incident.severity or 0, blame
            )
            incident.reason = (
                reason(scorer.fleet, trace, event) if incident.severity else "a condition raised this alert."
            )
        return
    latest = (name for name, row in incident.tally.items() if row >= incident.last_row - TOGETHER)
    if names := [name for name in latest if name in scorer.columns]:
        column = scorer.columns.index(names[0])
        holding = Holding(incident.kind, column, start, end + 1, start)
        incident.reason = sentence(scorer.fleet, trace, trace.series.seconds, holding, names, incident.lasted)
