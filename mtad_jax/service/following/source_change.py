"""What happens when a state folder meets other queries, or another `--by` or `--step`. They are tried first."""

import shutil
import time
from typing import Any

from mtad_jax.errors import InputError, listing, require
from mtad_jax.service.backup import back_up
from mtad_jax.service.config import Query, Source
from mtad_jax.service.entity_registry import EntityRegistry
from mtad_jax.service.following.gaps import forget_gaps
from mtad_jax.service.health import Health
from mtad_jax.service.prometheus.connections import Unavailable
from mtad_jax.service.prometheus.range_queries import Page, RangeQueries
from mtad_jax.service.store.database import Database
from mtad_jax.service.store.schema import EARLIER_STATE

_UNCHANGED = "Nothing stored was changed."


def has_changed(source: Source, database: Database) -> bool:
    before = database.note("source")
    return before is not None and (before != source.identity or (database.note("share_by") or []) != [*source.share_by])


def note_source(source: Source | None, database: Database) -> None:
    database.set_note("source", source.identity if source else [])
    database.set_note("share_by", source.share_by if source else [])


def tried(source: Source, before: list[Any]) -> Page:
    """The latest steps. Raises InputError if the queries can't replace those `before`, and Unavailable if unsure."""
    queries, newest = RangeQueries(source, have_worked=True), source.newest_step(time.time())
    earlier = {Query(name or None, promql) for name, promql in before[0]}
    queries.page(newest, newest)
    page = queries.page(newest - 9, newest, backwards=True)
    for hole in page.holes:
        if hole.error and hole.query not in earlier and hole.query not in queries.metrics:
            raise hole.error
    barren = [query for query in source.queries if query not in queries.metrics]
    if (new_ones := [repr(query.promql) for query in barren if query not in earlier]) and earlier - {*source.queries}:
        raise InputError(f"{listing(new_ones)} gives no series. Check the query.")
    if not page.arrivals and before[1:] != source.identity[1:] and not page.refused:
        raise InputError("the queries give no series with the labels of --by. Check both.")
    if not page.arrivals:
        raise Unavailable("the queries give no series now, so the changed settings can't be tried yet.")
    require_groups(source, page)
    return page


def require_groups(source: Source, page: Page) -> None:
    has_any = any(label in arrival.labels for arrival in page.arrivals for label in source.share_by)
    advice = "Keep it in a query, or change --share-by."
    require(has_any or not source.share_by, f"no series has the label {','.join(source.share_by)}. {advice}")


def _start_afresh(registry: EntityRegistry, health: Health) -> None:
    state, database = registry.config.state, registry.database
    if registry.models_in_use() - {None}:
        shutil.rmtree(state / EARLIER_STATE, ignore_errors=True)
        back_up(state, state / EARLIER_STATE)
    with registry.changing():
        for entity in list(registry.entities.values()):
            registry.retire(entity)
        registry.forget_groups(registry.groups)
        for name in ("cursor", "expected", "changed_metrics"):
            database.set_note(name, None)
        forget_gaps(database)
        note_source(registry.config.source, database)
    health.ready = bool(registry.models.given)
    kept = f"Until they are there, {state / EARLIER_STATE} has the earlier ones, for --state."
    health.notice(f"--by or --step has changed, so the models are fitted afresh. {kept}", logged=True)


def _refit_soon(source: Source, registry: EntityRegistry, health: Health, page: Page, before: list[Any]) -> None:
    """The models go on with the channels that are as they were."""
    database, present = registry.database, {arrival.entity for arrival in page.arrivals}
    gone = {Query(name or None, promql) for name, promql in before[0]} - {*source.queries}
    known, (_, earlier) = database.note("metrics") or {}, database.note("changed_metrics") or (0, [])
    changed = {name for query in gone for name in known.get(query.title, [query.title.partition("{")[0]])}
    with registry.changing():
        for entity in registry.watched:
            if entity.name not in present and gone:
                registry.end(entity)
        if registry.config.fits:
            database.set_note("changed_metrics", [time.time(), sorted({*changed, *earlier})])
            database.set_note("must_refit", True)
        note_source(source, database)
    if registry.config.fits:
        health.notice("The queries or --share-by have changed. Each model stays in use until its refit.", logged=True)


def follow(source: Source, registry: EntityRegistry, health: Health) -> None:
    before = registry.database.note("source")
    try:
        page = tried(source, before)
    except Unavailable:
        raise
    except InputError as error:
        raise InputError(f"{error} {_UNCHANGED}") from None
    if before[1:] != source.identity[1:]:
        _start_afresh(registry, health)
    else:
        _refit_soon(source, registry, health, page, before)


def require_same_kind(source: Source | None, before: list[Any] | None, state: object) -> None:
    was = "read Prometheus" if before else "took pushed rows"
    require(
        before is None or bool(before) == bool(source), f"{state} is of a service that {was}. Choose another --state."
    )
