"""`mtad serve --check`: tries the settings, the queries and the logins, and changes nothing."""

import collections
import contextlib
import json
import math
import shutil
import sqlite3
import time
from collections.abc import Iterator

from mtad_jax.errors import InputError, listing, require
from mtad_jax.service import sizing
from mtad_jax.service.config import LOOKBACK_SECONDS, ServiceConfig, Source
from mtad_jax.service.following import source_change
from mtad_jax.service.http.listening import token_for
from mtad_jax.service.naming import channels_of, fleet_labels
from mtad_jax.service.prometheus.alerting import post_alerts
from mtad_jax.service.prometheus.connections import Connection, brief
from mtad_jax.service.prometheus.range_queries import Page, RangeQueries
from mtad_jax.service.prometheus.silences import read_silences
from mtad_jax.service.prometheus.spool import require_few_channels
from mtad_jax.service.resuming import require_usable_state
from mtad_jax.service.store.database import Damaged, require_known_version, require_sound, unusable
from mtad_jax.service.store.model_store import ModelStore, require_settings_suit
from mtad_jax.service.store.schema import FILE
from mtad_jax.settings import alerts_in
from mtad_jax.support.alert_settings import BY_CHANNEL
from mtad_jax.support.by_channel import require_channels
from mtad_jax.support.clocks import duration
from mtad_jax.support.machine import memory_left

_STEPS, _TIMEOUT_SECONDS = 10, 10


def _size(count: float) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{math.ceil(count / 1e7) * 10} MB"


def _of_state(config: ServiceConfig) -> Iterator[str]:
    require_usable_state(config, tries_writing=False)
    if not (path := config.state / FILE).exists():
        yield f"State         {config.state} is new."
        return
    # A running service has its log beside the file. Otherwise SQLite mustn't put one there.
    mode = "mode=ro" if path.with_name(f"{FILE}-shm").exists() else "immutable=1"
    try:
        with contextlib.closing(sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", uri=True)) as store:
            require_known_version(path, store.execute("PRAGMA user_version").fetchone()[0])
            require_sound(store)
            notes = store.execute("SELECT value FROM notes WHERE name = 'source'").fetchall()
    except sqlite3.Error as error:
        failure = unusable(path, error)
        rebuilds = " A start would set it aside, and rebuild it." * bool(config.source and isinstance(failure, Damaged))
        raise InputError(f"{failure}{rebuilds}") from error
    before = json.loads(notes[0][0]) if notes else None
    source_change.require_same_kind(config.source, before, config.state)
    is_other = config.source and before and before != config.source.identity
    yield f"State         {config.state} would be taken up{', and refitted for the changed queries' * bool(is_other)}."


def _latest(source: Source, queries: RangeQueries) -> Page:
    newest = source.newest_step(time.time())
    page = queries.page(newest - _STEPS + 1, newest, backwards=True)
    for hole in page.refused:
        raise hole.error or InputError()
    barren = listing(repr(brief(query.promql)) for query in source.queries if query not in queries.metrics)
    require(not barren, f"{barren} gave no series in the last {duration(_STEPS * source.step)}. Check the query.")
    return page


def _reach(source: Source, queries: RangeQueries, newest: int) -> int:
    """Roughly how many steps back the readings go."""
    for steps in (source.history_steps * eighths // 8 for eighths in range(8, 0, -1)):
        if queries.page(newest - steps + 1, newest - steps + 1).arrivals:
            return steps
    return 0


def _of_source(config: ServiceConfig, source: Source, models: ModelStore) -> Iterator[str]:
    page, lookback = _latest(source, queries := RangeQueries(source)), math.ceil(LOOKBACK_SECONDS / source.step)
    spans = [dict.fromkeys(arrival.columns, (0, source.history_steps)) for arrival in page.arrivals]
    shown = fleet_labels(spans, lookback)
    channels = [list(channels_of(own, shown, lookback)) for own in spans]
    for arrival, own in zip(page.arrivals, channels, strict=True):
        require_few_channels(len(own), arrival.entity)
    names, every = [arrival.entity for arrival in page.arrivals], sorted({name for own in channels for name in own})
    for name in () if models.given else BY_CHANNEL:
        require_channels(getattr(alerts_in(config.overrides), name), name, every)
    if models.given:
        is_met = not set(models.given.fleet.channels).isdisjoint(every) or config.refit
        require(
            is_met,
            f"the queries give none of the model's channels: {listing(models.given.fleet.channels)}. Name them so.",
        )
    yield f"Prometheus    {source.server.address} answers every query."
    reach = _reach(source, queries, page.last)
    goes_back = f"about {duration(reach * source.step)}" if reach else f"less than {duration(source.history / 8)}"
    yield f"History       {goes_back} of the {duration(source.history)} that a fit would read"
    yield f"Entities      {len(names):,} ({listing(names, 3)})"
    if len(names) > config.most_entities:
        yield f"              Only {config.most_entities:,} would be watched. Raise --max-entities."
    widths, groups = (
        [*map(len, channels)][: config.most_entities],
        [models.group_of(one.labels) for one in page.arrivals],
    )
    each = f"{min(widths):,} to {max(widths):,}" if min(widths) < max(widths) else f"{max(widths):,}"
    yield f"Channels      {each} for each entity, and {sum(widths):,} in all ({listing(every, 5)})"
    if source.share_by:
        source_change.require_groups(source, page)
        counts = collections.Counter(groups)
        yield f"Groups        {len(counts.keys() - {None}):,}, and {counts[None]:,} entities with models of their own"
    models_of = {
        name if group is None else (group,): width for name, group, width in zip(names, groups, widths, strict=False)
    }
    yield from _of_needs(config, sizing.needs(config, source.step, widths, [*models_of.values()]))


def _of_needs(config: ServiceConfig, needs: sizing.Needs) -> Iterator[str]:
    free = shutil.disk_usage(
        next(place for place in (config.state, *config.state.resolve().parents) if place.exists())
    ).free
    limited = f" This process is limited to {_size(left)}." if (left := memory_left()) < needs.memory else ""
    yield f"Memory        up to about {_size(needs.memory)}{' during a fit' * config.fits}.{limited}"
    yield f"Disk          up to about {_size(needs.disk)}, and {_size(free)} is free."


def check(config: ServiceConfig) -> Iterator[str]:
    """A line for each thing that is well. Raises InputError at the first that isn't."""
    token_for(config)
    require_settings_suit(config)
    models = ModelStore(config)
    yield from _of_state(config)
    for server in config.alertmanagers:
        post_alerts(connection := Connection(server, _TIMEOUT_SECONDS), [])
        silences = f", and has {len(read_silences(connection)):,} silences" if config.uses_silences else ""
        yield f"Alertmanager  {server.address} takes alerts{silences}."
    if config.source:
        yield from _of_source(config, config.source, models)
    elif given := models.given:
        widths = [len(given.fleet.channels)] * len(given.fleet.entities)
        yield f"Entities      {len(widths):,} in the model ({listing(given.fleet.entities, 3)})"
        yield f"Channels      {widths[0]:,} for each entity ({listing(given.fleet.channels, 5)})"
        yield from _of_needs(config, sizing.needs(config, given.layout.interval, widths, widths))
    yield "The settings are good, and nothing was changed."
