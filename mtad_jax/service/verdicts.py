"""What an operator says of an event. `new-normal` acts here, and refits learn from all three verdicts."""

import time

from mtad_jax.errors import InputError
from mtad_jax.online.events import ANOMALY, SILENT
from mtad_jax.pipeline.fleet import SHARED
from mtad_jax.service.accepting import accept_change
from mtad_jax.service.entity_registry import EntityRegistry
from mtad_jax.service.store.records import NEW_NORMAL, Entity, StoredEvent


class NoSuchEvent(InputError):
    pass


def _make_normal(registry: EntityRegistry, entity: Entity, event: StoredEvent) -> list[StoredEvent]:
    """Gives the events that this ends. An old event says nothing of a later one with other channels."""
    if event.kind == ANOMALY:
        later = [other for other in registry.events.since(entity.name, event.start_time) if other.kind == ANOMALY]
        later = [registry.as_in_memory(other) for other in later if other.id != event.id]
        if any(other.channels[:1] != event.channels[:1] for other in later):
            return [event]
        accept_change(registry, entity, event)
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
        entity.followed = {}
        registry.forget_state(entity)


def _with_its_group(registry: EntityRegistry, event: StoredEvent) -> list[StoredEvent]:
    """Members of a shared model have one normal, so their open events of the same incident go with it."""
    entity = registry.entities.get(event.entity)
    if not (entity and entity.member == SHARED and event.kind == ANOMALY):
        return [event]
    alike = (other for other in registry.entities.values() if other.model == entity.model and other is not entity)
    others = (registry.open_of(other, ANOMALY) for other in alike)
    return [event, *(other for other in others if other and other.incident == event.incident)]


def _tell_its_group(registry: EntityRegistry, event: StoredEvent) -> None:
    """In a rollout the other members change later, or hand the change on to those that replace them."""
    entity = registry.entities.get(event.entity)
    if entity and entity.member == SHARED and event.kind == ANOMALY and (scorer := registry.scorer(entity)):
        state = scorer.state
        for other in registry.watched:
            if other.model == entity.model and not (other.followed or registry.open_of(other, ANOMALY)):
                registry.hand_on([state], other)


def give(registry: EntityRegistry, number: int, verdict: str | None) -> StoredEvent:
    """None takes a verdict back."""
    with registry.changing():
        if not (found := registry.events.find(1, id=number)):
            raise NoSuchEvent(f"there is no event {number}, or it is no longer kept. GET /api/v1/events lists them.")
        event = registry.as_in_memory(found[0])
        if verdict == (earlier := event.verdict):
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
        if NEW_NORMAL in (verdict, earlier):
            _tell_its_group(registry, event)
    return event
