"""What a model has learnt, in words."""

import datetime
from collections.abc import Iterator

import numpy as np

from mtad_jax.errors import listing
from mtad_jax.pipeline.fleet import Fitted, Fleet
from mtad_jax.support.clocks import duration, is_date
from mtad_jax.support.progress import log
from mtad_jax.tables import Layout

_MOST_STRETCHES = 8


def _moment(seconds: float) -> str:
    if not is_date(seconds):
        return f"{seconds:.12g}"
    return f"{datetime.datetime.fromtimestamp(seconds, datetime.UTC):%Y-%m-%d %H:%M:%S}"


def set_aside(fleet: Fleet, fitted: Fitted) -> list[str]:
    """Each training stretch that was taken for a fault. Times that had a zone are in UTC."""
    return [
        f"{f'rows {start} to {stop - 1}' if np.isnan(first) else f'{_moment(first)} to {_moment(last)}'}"
        f" ({fleet.channels[channel]})"
        for (start, stop, channel), (first, last) in zip(
            fitted.preprocessing.set_aside, fitted.preprocessing.set_aside_seconds, strict=True
        )
    ]


def _facts(fleet: Fleet, fitted: Fitted, layout: Layout) -> Iterator[tuple[str, str]]:
    def named(columns: np.ndarray) -> str:
        return listing((*fleet.channels, *layout.text_columns)[column] for column in columns) or "none"

    learnt, season = fitted.preprocessing, fitted.preprocessing.season
    interval = (layout.interval or np.nan) if np.isnan(learnt.interval) else float(learnt.interval)
    yield "Interval", "unknown, as the rows have no times" if np.isnan(interval) else duration(interval)
    if season is None:
        yield "Seasons", "none"
    elif season.timed:
        kinds = {"daily": season.channels[~season.weekly], "weekly": season.channels[season.weekly]}
        yield "Seasons", "; ".join(f"{kind} in {named(channels)}" for kind, channels in kinds.items() if len(channels))
    else:
        yield "Seasons", f"every {len(season.profile) * season.slot:.0f} rows in {named(season.channels)}"
    if "recurrence" in fitted.calibration:
        yield "Bursts", f"expected every {fitted.calibration['recurrence']['period']} rows"
    yield "Counters", named(learnt.counters)
    if fitted.steps:
        yield "May rest", named(np.flatnonzero(np.isinf(fitted.steps["stuck"]["limit"])))
        yield "Few values", named(fitted.steps["new-value"]["columns"])
    yield "Set aside", listing(set_aside(fleet, fitted), _MOST_STRETCHES) or "nothing"


def describe(fleet: Fleet, layout: Layout, entities: list[str]) -> str:
    settings = fleet.settings
    lines = [
        ("Model", f"{settings.name}, {settings.preset} preset, with a window of {settings.model.window} rows"),
        ("Views", ", ".join(view.name for view in fleet.model.views)),
        ("Channels", f"{len(fleet.channels)}: {listing(fleet.channels)}"),
        *[("Scored", listing(fleet.targets))] * (fleet.targets != fleet.channels),
        ("Threshold", f"{settings.threshold.name}, with sensitivity {settings.threshold.sensitivity:g}"),
        *[("Entities", f"{len(fleet.entities)}: {listing(fleet.entities)}")] * layout.fleet,
    ]
    for name in entities:
        lines += [("", ""), (f"{name}:", "")] * layout.fleet + list(_facts(fleet, fleet.entities[name], layout))
    return "".join(f"{heading:13}{text}".rstrip() + "\n" for heading, text in lines)


def warn_of_set_aside(fleet: Fleet, is_fleet: bool) -> None:
    stretches = [
        f"{name} " * is_fleet + stretch
        for name, fitted in fleet.entities.items()
        for stretch in set_aside(fleet, fitted)
    ]
    if stretches:
        log.warning(
            "set aside, because they look like faults: %s. --set data.trim=false keeps them.", listing(stretches, 4)
        )
