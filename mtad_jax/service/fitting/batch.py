"""Fits one batch of entities that share their channels, and saves it as an ordinary model."""

import dataclasses
import functools
import secrets
from collections.abc import Sequence
from typing import Any

import numpy as np

from mtad_jax.detector import Detector
from mtad_jax.online import clock
from mtad_jax.online.preparing import ready_to_score
from mtad_jax.service.arrivals import Arrival, under
from mtad_jax.service.config import ServiceConfig
from mtad_jax.service.fitting.histories import History
from mtad_jax.service.store.model_store import models_folder, own_windows, reading_options
from mtad_jax.tables import Layout, Series, Table
from mtad_jax.tables.exclusion import rows_outside
from mtad_jax.tables.options import RULES
from mtad_jax.tables.ranges import Range

_given = functools.cache(Detector.load)


def _detector(config: ServiceConfig) -> Detector:
    """Threshold and alert flags stay out of the model, so that they last only as long as they are passed.

    Holidays are the exception, since the model must learn what they are like.
    """
    holidays = config.overrides.get("alerts.holidays")
    if config.model:
        return Detector(**_given(config.model).get_params()).set_params(holidays=holidays)
    given = {name: value for name, value in config.overrides.items() if name not in config.thresholding}
    # Prometheus doesn't say where its targets are.
    return Detector(settings={"data.timezone": "+00:00"} | given, holidays=holidays)


def _layout(config: ServiceConfig, channels: tuple[str, ...]) -> Layout:
    """That of `mtad pull`'s table, or the given model's."""
    if config.source is None:
        return dataclasses.replace(_given(config.model).layout_, fleet=True)
    named = Layout(channels, ("time", "entity", *channels), time_columns=("time",), entity_column="entity")
    return dataclasses.replace(named, fleet=True, interval=config.source.step, rules=RULES)


def _windows(config: ServiceConfig) -> tuple[Range, ...]:
    if not config.model:
        return own_windows(config)
    given, more = _given(config.model), config.overrides.get("alerts.maintenance")
    fleet = ready_to_score(given.fleet_, given.layout_, reading_options(config), more)
    assert fleet.timekeeping
    return fleet.timekeeping.windows(fleet.settings.alerts.maintenance)


def _series(arrival: Arrival, layout: Layout) -> Series:
    series = Series.plain(under(layout.channels, [(arrival.columns, arrival.values)]))
    if not np.isnan(arrival.seconds[0]):
        values, place = clock.arrange(arrival.seconds, series.values, layout.interval, arrival.entity)
        series = dataclasses.replace(series, values=values, place=place, seconds=arrival.seconds)
    return dataclasses.replace(series, texts=arrival.text_frame(layout.text_columns))


def fit_batch(config: ServiceConfig, members: Sequence[History]) -> dict[str, Any]:
    """Returns the message for the service."""
    layout = _layout(config, members[0].arrival.columns)
    entities = {member.arrival.entity: _series(member.arrival, layout) for member in members}
    usable = {name: member.usable(entities[name].place) for name, member in zip(entities, members, strict=True)}
    outside = rows_outside(table := Table(entities, layout, fleet=True), _windows(config))
    detector = _detector(config).fit_table(table, {name: rows & outside[name] for name, rows in usable.items()})
    if config.model:
        detector.fleet_.tuning = _given(config.model).fleet_.tuning
    scored = [name for name in entities if detector.fleet_.member_for(name) in detector.fleet_.entities]
    detector.save(models_folder(config) / (model := secrets.token_hex(6)))
    fitted = [
        {
            "name": name,
            "labels": member.arrival.labels,
            "keys": member.keys,
            "rows": len(member.dates),
            "until": float(member.dates[-1]),
        }
        for member, name in zip(members, entities, strict=True)
        if name in scored
    ]
    return {"model": model, "entities": fitted, "short": dict.fromkeys(entities.keys() - scored, 0)}
