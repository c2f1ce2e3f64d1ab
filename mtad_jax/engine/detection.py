"""Scores a whole table: from its first row, from where an earlier run stopped, or with hindsight."""

import dataclasses
from collections.abc import Callable
from typing import Protocol

import numpy as np

from mtad_jax.conditions.unknown_entity import unknown_entity
from mtad_jax.engine.fleet import Fleet
from mtad_jax.engine.monitor import Monitor, with_conditions
from mtad_jax.engine.trace import Trace
from mtad_jax.errors import listing, require
from mtad_jax.parallel.threads import on_every_core
from mtad_jax.scoring.hindsight import look_back
from mtad_jax.support.clocks import duration
from mtad_jax.support.progress import log, progress
from mtad_jax.support.timing import phase
from mtad_jax.tables import Layout, Series, Table, timeline
from mtad_jax.thresholds import make_rule

_LIKE_INTERVAL = 1.5  # times


class EarlierRun(Protocol):
    """A `Stream`."""

    def heard(self) -> dict[str, float]: ...

    def catch_up(self, entity: str, series: Series, advance: Callable[[float], None]) -> Trace: ...


def intervals_differ(trained: float, given: float) -> bool:
    return max(trained / given, given / trained) > _LIKE_INTERVAL


def require_same_interval(fleet: Fleet, layout: Layout, entity: str, series: Series) -> None:
    """A model learns how readings change from one row to the next, which means nothing at another pace."""
    given = None if series.seconds is None else timeline.usual_interval([series.seconds])
    own = float(fleet.entities[entity].habits.interval)
    if given and layout.interval and intervals_differ(trained := layout.interval if np.isnan(own) else own, given):
        message = (
            f"{entity + ': ' if layout.fleet else ''}the interval between rows is {duration(given)}, and was "
            f"{duration(trained)} in training. Export the rows at that interval, or fit a model on this one."
        )
        require(np.isnan(own), message)
        log.warning("%s", message)  # a model of format 1 scores them all the same


def scored(monitor: Monitor, entity: str, series: Series, advance: Callable[[float], None]) -> Trace:
    return Trace(entity, series, *monitor.observe(series.values, series.row_seconds, series.row_texts, advance))


def of_unknown_entity(fleet: Fleet, entity: str, series: Series) -> Trace:
    trace = Trace.unscored(entity, series, len(fleet.targets), unknown_entity(len(series.values)))
    with_conditions(trace.rows.is_anomaly, trace.holdings, fleet.settings.threshold.alert_on)
    return trace


def with_hindsight(fleet: Fleet, trace: Trace) -> Trace:
    if not (trace.context and trace.context.parts):
        return trace
    settings = fleet.settings
    parts, contribution = look_back(trace.context.parts, trace.rows.contribution)
    score = contribution.sum(1, dtype=float)
    threshold = make_rule(settings.threshold, fleet.entities[trace.model].references[settings.scoring.method])(score)
    is_anomaly = with_conditions(score > threshold, trace.holdings, settings.threshold.alert_on)
    rows = trace.rows._replace(score=score, threshold=threshold, is_anomaly=is_anomaly, contribution=contribution)
    return dataclasses.replace(trace, rows=rows, context=trace.context._replace(parts=parts))


def traces_of(
    fleet: Fleet, table: Table, model_of: Callable[[str], str], hindsight: bool, earlier: EarlierRun | None
) -> dict[str, Trace]:
    unknown = dict.fromkeys(name for name in table.entities if model_of(name) not in fleet.entities)
    if unknown:
        if model_of is not str:  # the user named the entity
            Monitor(fleet, model_of(next(iter(unknown))))  # raises, with the reason
        log.warning("not in training, and so not scored: %s", listing(unknown))
    known = {name: series for name, series in table.entities.items() if name not in unknown}
    for name, series in known.items():
        require_same_interval(fleet, table.layout, model_of(name), series)
    heard = max(earlier.heard().values(), default=-np.inf) if earlier else -np.inf

    def trace_of(name: str) -> Trace:
        series = table.entities[name]
        if name in unknown:
            seen = 0 if series.seconds is None else series.place[series.seconds <= heard].max(initial=-1) + 1
            return of_unknown_entity(fleet, name, series.between(seen, len(series.values)))
        if earlier:
            return earlier.catch_up(model_of(name), series, advance)
        trace = scored(Monitor(fleet, model_of(name)), model_of(name), series, advance)
        return with_hindsight(fleet, trace) if hindsight else trace

    rows = sum(len(series.values) for series in known.values())
    with phase("score"), progress("scoring", rows) as advance:
        traces = on_every_core(trace_of, table.entities, 0 if earlier else rows * len(fleet.channels))
        return dict(zip(table.entities, traces, strict=True))
