"""What an operator says of an event. `new-normal` acts here, and refits learn from all three verdicts."""

import time

import numpy as np

from mtad_jax.errors import InputError
from mtad_jax.online import adapting
from mtad_jax.online.events import ANOMALY, SILENT
from mtad_jax.pipeline.fleet import SHARED
from mtad_jax.report.incidents import main_channels
from mtad_jax.service.entity_registry import EntityRegistry
from mtad_jax.service.store.records import NEW_NORMAL, Entity, StoredEvent
from mtad_jax.support.clocks import DAY

_READ_AGAIN, _MOST_FOLLOWED = 300, 2000  # rows
_FOLLOWED_EVERY = 8  # rows, and twice as many after each hundred


class NoSuchEvent(InputError):
    pass


def _accept_change(registry: EntityRegistry, entity: Entity, event: StoredEvent) -> None:
    scorer, logged = registry.scorer(entity), registry.rows.as_they_came(entity, max(entity.next_row - _READ_AGAIN, 0))
    if not (scorer and logged):
        return
    blamed, first = main_channels(event.blame), max(event.start, entity.next_row - adapting.SAMPLED_ROWS)
    if not adapting.can_accept(scorer.runner):
        entity.accepted = entity.accepted | {ANOMALY: [*{*entity.accepted.get(ANOMALY, ()), *blamed}]}
    elif len(rows := np.flatnonzero(logged.numbers >= first)):
        is_blamed = np.isin(scorer.fleet.channels, blamed)
        adapting.accept(scorer.runner, entity.name, scorer.batch_of(logged.arrival), rows, is_blamed)
        entity.followed = [first, entity.next_row]
        registry.take_snapshot(entity)
    entity.ratio = None  # until its next row


def follow_accepted(registry: EntityRegistry, entity: Entity, count: int, interval: float | None) -> None:
    """After `count` more rows. A few rows can't show whether a pattern has moved or grown, and the next day's do."""
    first, judged_at = entity.followed
    age = entity.next_row - judged_at
    every = _FOLLOWED_EVERY * 2 ** min(age // 100, 2)
    if age > min(DAY / (interval or 60), _MOST_FOLLOWED):
        entity.followed = []
    elif age // every != (age - count) // every and not registry.open_of(entity, ANOMALY):
        scorer, scored = registry.scorer(entity), registry.rows.as_scored(entity, first)
        logged = registry.rows.as_they_came(entity, int(scored[0][0])) if scored else None
        if not (scorer and scored and logged and scored[2].accepted[-_FOLLOWED_EVERY:].any()):
            entity.followed = []  # the change is undone, or was none of level
            return
        calm = np.flatnonzero(((scored[0] < judged_at) | ~scored[2].is_anomaly) & (scored[2].score > 0))
        rows = calm[np.linspace(0, len(calm) - 1, min(len(calm), 2 * adapting.SAMPLED_ROWS)).round().astype(int)]
        if len(rows):
            adapting.accept(scorer.runner, entity.name, scorer.batch_of(logged.arrival), rows, None)
            registry.take_snapshot(entity)


def _make_normal(registry: EntityRegistry, entity: Entity, event: StoredEvent) -> list[StoredEvent]:
    """Gives the events that this ends. An old event says nothing of a later one with other channels."""
    if event.kind == ANOMALY:
        later = [other for other in registry.events.since(entity.name, event.start_time) if other.kind == ANOMALY]
        later = [registry.as_in_memory(other) for other in later if other.id != event.id]
        if any(other.channels[:1] != event.channels[:1] for other in later):
            return [event]
        _accept_change(registry, entity, event)
        return [event, *(other for other in later if other.closed_at is None)]
    if event.closed_at is None and event.kind == SILENT:
        entity.has_ended = True
    elif event.closed_at is None:
        entity.accepted = entity.accepted | {
            event.kind: [*entity.accepted.get(event.kind, ()), *(event.channels or [""])]
        }
    return [event]


def _take_back(registry: EntityRegistry, entity: Entity, event: StoredEvent) -> None:
    entity.accepted = {kind: channels for kind, channels in entity.accepted.items() if kind != event.kind}
    entity.has_ended &= event.kind != SILENT
    if event.kind == ANOMALY:
        entity.followed = []
        registry.forget_state(entity)


def _with_its_group(registry: EntityRegistry, event: StoredEvent) -> list[StoredEvent]:
    """Members of a shared model have one normal, so their open events of the same incident go with it."""
    entity = registry.entities.get(event.entity)
    if not (entity and entity.member == SHARED and event.kind == ANOMALY):
        return [event]
    alike = (other for other in registry.entities.values() if other.model == entity.model and other is not entity)
    others = (registry.open_of(other, ANOMALY) for other in alike)
    return [event, *(other for other in others if other and other.incident == event.incident)]


def give(registry: EntityRegistry, number: int, verdict: str | None) -> StoredEvent:
    """None takes a verdict back."""
    with registry.changing():
        if not (found := registry.events.find(1, id=number)):
            raise NoSuchEvent(f"there is no event {number}, or it is no longer kept. GET /api/v1/events lists them.")
        event = registry.as_in_memory(found[0])
        if verdict == event.verdict:
            return event
        for judged in _with_its_group(registry, event) if verdict == NEW_NORMAL else [event]:
            entity, changed = registry.entities.get(judged.entity), [judged]
            if entity and verdict == NEW_NORMAL:
                changed = _make_normal(registry, entity, judged)
            elif entity and judged.verdict == NEW_NORMAL:
                _take_back(registry, entity, judged)
            for one in changed:
                one.verdict = verdict
                if verdict == NEW_NORMAL:
                    one.closed_at = one.closed_at or time.time()
                    registry.outbox.release(one)
                registry.record(one)
            if entity:
                registry.save(entity)
    return event
