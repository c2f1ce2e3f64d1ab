"""An event's reason, in `mtad detect`'s own words, from the rows in the store."""

import dataclasses

import numpy as np

from mtad_jax.online.events import ANOMALY, TOGETHER, Event
from mtad_jax.online.outputs import Context, Rows
from mtad_jax.online.trace import Trace
from mtad_jax.report.reasons import condition_reason, direction, reason
from mtad_jax.service.scorer import Scorer
from mtad_jax.service.store.records import Entity, StoredEvent
from mtad_jax.service.store.row_log import RowLog
from mtad_jax.tables import Series

_MOST_ROWS, _ROWS_AROUND = 1000, 50
_STALEST = 30  # rows by which an open event's reason may be behind


def is_due(event: StoredEvent) -> bool:
    """Reading rows back is slow, so a reason is renewed less often as its event ages."""
    behind = event.end - event.explained_at
    return event.explained_at < 0 or event.closed_at is not None or behind >= min(event.rows / 4, _STALEST)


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
    season = np.nan_to_num((results.low + results.high) / 2 - scorer.fitted.usual_range.mean(0))
    context = Context.plain(results.readings, dict(results.parts), [])
    context = context._replace(season=season, accepted=results.accepted, usual=(results.low, results.high))
    return int(numbers[0]), Trace(scorer.member, series, rows, context)


def explain(log: RowLog, entity: Entity, scorer: Scorer, event: StoredEvent) -> None:
    """The reason stays as it is if a refit has dropped its channels."""
    first, event.explained_at = max(event.start, event.end - _MOST_ROWS), event.end
    if not (found := _trace(log, entity, scorer, first - _ROWS_AROUND, event.end + _ROWS_AROUND)):
        return
    offset, trace = found
    start, end = max(first - offset, 0), event.end - offset
    if end < start:
        return
    moved = Event(start, end, start + int(trace.severity[start : end + 1].argmax()), kind=event.kind)
    if event.kind == ANOMALY:
        moved.blame = {name: share for name, share in event.blame.items() if name in scorer.fleet.channels}
        if moved.blame:
            event.reason = reason(scorer.fleet, trace, moved) if event.severity else "a condition raised this alert."
            event.direction = direction(scorer.fleet, trace, dataclasses.replace(moved, severity=event.severity))
        return
    latest = (name for name, row in event.tally.items() if row >= event.end - TOGETHER)
    names = [name for name in latest if name in (*scorer.fleet.channels, *scorer.layout.text_columns)]
    if names or not event.tally:
        event.reason = condition_reason(scorer.fleet, trace, moved, names, event.lasted)
