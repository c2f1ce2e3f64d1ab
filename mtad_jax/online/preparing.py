"""What a fitted fleet needs before it meets new rows: the operator's settings checked, and whose rows they are."""

import dataclasses
import difflib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mtad_jax.errors import listing, require
from mtad_jax.online.detection import require_same_interval
from mtad_jax.pipeline.controls.checks import require_controls_suit
from mtad_jax.pipeline.fleet import Fleet
from mtad_jax.settings import on_top_of
from mtad_jax.support.clocks import is_date
from mtad_jax.support.progress import log
from mtad_jax.tables import Layout, ReadOptions, Table
from mtad_jax.tables.formats.sources import stem
from mtad_jax.tables.parsing.dates import time_kind
from mtad_jax.tables.ranges import Range, Timekeeping, with_files_read


def with_more_maintenance(fleet: Fleet, given: Any) -> Fleet:
    return fleet.with_settings(on_top_of(fleet.settings, with_files_read({"alerts.maintenance": given})))


def _require_dates(fleet: Fleet, windows: Sequence[Range]) -> None:
    for window, (start, end, _) in zip(windows, fleet.settings.alerts.maintenance, strict=True):
        require(
            all(is_date(seconds) or np.isinf(seconds) for seconds in window[:2]),
            f"the maintenance window {start}..{end} has no dates, and the rows do. Give it as in "
            "2025-06-01 02:00..2025-06-01 04:00. A job that runs at the same time every day is learnt as a season.",
        )


def ready_to_score(fleet: Fleet, layout: Layout, options: ReadOptions, maintenance: Any = None) -> Fleet:
    """With the channels' units, and with more `maintenance` windows beside its own."""
    fleet = fleet if maintenance is None else with_more_maintenance(fleet, maintenance)
    settings, intervals = fleet.settings, (float(fitted.preprocessing.interval) for fitted in fleet.entities.values())
    require_controls_suit(settings, fleet.channels, intervals)
    require(
        settings.data.timezone or not options.timezone,
        f"the model was fitted on times without a zone. Fit it again with --timezone {options.timezone}, or drop that.",
    )
    zone = options.timezone or layout.timezone or settings.data.timezone
    windows = (clock := Timekeeping(zone, options.date_order, layout.date_order)).windows(settings.alerts.maintenance)
    last_second = float(next(iter(fleet.entities.values())).preprocessing.last_second) if fleet.entities else 0
    if is_date(last_second) and any(
        time_kind(end) == "clock" for typed in settings.alerts.maintenance for end in typed[:2]
    ):
        _require_dates(fleet, windows)
    return dataclasses.replace(fleet, units=layout.units, timekeeping=clock)


def options_for(fleet: Fleet, options: ReadOptions) -> ReadOptions:
    return dataclasses.replace(options, allow_missing=fleet.settings.alerts.allow_missing)


def for_table(fleet: Fleet, table: Table, options: ReadOptions) -> Fleet:
    """Its maintenance windows are then read in the table's own zone."""
    if not fleet.settings.alerts.maintenance:
        return fleet
    found = (clock := Timekeeping.of(table, options.date_order)).windows(fleet.settings.alerts.maintenance)
    require(
        clock.sample or not any(is_date(end) for window in found for end in window[:2]),
        "the maintenance windows are dates, and the rows have no times. Give row numbers from 0, or add a time column.",
    )
    if clock.sample and clock.sample.seconds is not None and all(map(is_date, clock.sample.seconds[:1])):
        _require_dates(fleet, found)
    names = [*table.entities, *fleet.entities]
    patterns = {window.entity: window for window in found}
    if unmet := [name for name, window in patterns.items() if not any(map(window.is_of, names))]:
        hint = "".join(f" Did you mean {name!r}?" for name in difflib.get_close_matches(unmet[0], names, 1))
        log.warning("a maintenance window names %s, and there is no such entity.%s", listing(unmet), hint)
    return dataclasses.replace(fleet, timekeeping=clock)


def file_entity(data: Any, trained: Layout, table: Table) -> str | None:
    """The name of a file of one entity's rows, for a fleet's model."""
    return stem(Path(data)) if trained.fleet and not table.fleet and isinstance(data, str | Path) else None


def owners_for_refit(fleet: Fleet, trained: Layout, table: Table, entity: str | None) -> dict[str, str]:
    """For each of the table's entities, the name under which it is fitted."""
    if table.fleet:
        require(entity is None, "the table names its own entities, so drop --entity.")
        require(trained.fleet or fleet.is_shared, "the model is of one series, and the table is a fleet. Use fit.")
    else:
        require(trained.fleet or entity in (None, *fleet.entities), "the model is of one series, so drop --entity.")
    owners = {name: name if table.fleet else entity or fleet.only_entity() for name in table.entities}
    for name, owner in owners.items():
        member = member if (member := fleet.member_for(owner)) in fleet.entities else next(iter(fleet.entities))
        require_same_interval(fleet, table.layout, member, table.entities[name])
        if owner in fleet.entities:
            is_lost = ~np.isfinite(table.entities[name].values).any(0) & ~fleet.entities[owner].unseen
            lost = listing(np.array(fleet.channels)[is_lost])
            require(
                not lost, f"the new rows have no readings of {lost}, so refit would unlearn that. Give rows that do."
            )
    return owners
