"""Makes a change an entity's new normal at once, and then follows it for a day.

A few rows can't show whether a channel's pattern was moved or multiplied. So for that day a reading between the two
is no alert, and the change is estimated anew as its rows come.
"""

from collections.abc import Sequence

import numpy as np

from mtad_jax.online import adapting
from mtad_jax.online.events import ANOMALY, Event
from mtad_jax.pipeline import robust
from mtad_jax.report.incidents import main_channels
from mtad_jax.service.entity_registry import EntityRegistry
from mtad_jax.service.store.records import Entity, StoredEvent
from mtad_jax.service.store.row_log import Results
from mtad_jax.support.clocks import DAY

_READ_AGAIN, _MOST_FOLLOWED = 300, 2000  # rows
_FOLLOWED_EVERY, _RARELY = 4, 32  # rows: at first, and at last


def _as_trained(results: Results) -> np.ndarray:
    """The expected values without any new normal."""
    return (results.low + results.high) / 2 - results.accepted


def _accept_rows(registry: EntityRegistry, entity: Entity, numbers: np.ndarray, blamed: Sequence[str] | None) -> None:
    scorer = registry.scorer(entity)
    logged = registry.rows.as_they_came(entity, max(min(entity.next_row - _READ_AGAIN, int(numbers[0])), 0))
    assert scorer and logged
    is_blamed = None if blamed is None else np.isin(scorer.fleet.channels, blamed)
    rows = logged.numbers.searchsorted(numbers)
    adapting.accept(scorer.runner, entity.name, scorer.batch_of(logged.arrival), rows, is_blamed)
    registry.take_snapshot(entity)


def accept_change(registry: EntityRegistry, entity: Entity, event: StoredEvent) -> None:
    """With the earlier steps, which can't, the alerts of its channels are muted until the next fit."""
    scorer, blamed = registry.scorer(entity), main_channels(event.blame)
    scored = registry.rows.as_scored(entity, max(event.start, entity.next_row - adapting.SAMPLED_ROWS, 0))
    if not (scorer and scored):
        return
    numbers, _, results = scored
    entity.ratio = None  # until its next row
    if not adapting.can_accept(scorer.runner):
        entity.accepted = entity.accepted | {ANOMALY: [*{*entity.accepted.get(ANOMALY, ()), *blamed}]}
        return
    _accept_rows(registry, entity, numbers, blamed)
    levels = zip(
        results.channels,
        *(robust.median(part).tolist() for part in (_as_trained(results), results.readings)),
        strict=True,
    )
    changes = {name: [before, now] for name, before, now in levels if name in blamed and np.isfinite(before + now)}
    entity.followed = {"first": int(numbers[0]), "judged_at": entity.next_row, "changes": changes}


def _are_of_the_change(entity: Entity, results: Results) -> np.ndarray:
    """Marks the rows whose leading channel reads what a move or a multiplication would give, or something between."""
    found, leading = np.zeros(len(results.score), bool), np.array(results.targets)[results.contribution.argmax(1)]
    for name, (before, now) in entity.followed.get("changes", {}).items():
        if name in results.channels:
            channel, ratio = results.channels.index(name), now / before if before * now > 0 else None
            trained, readings = _as_trained(results)[:, channel], results.readings[:, channel]
            ends = np.array([trained + now - before, trained * ratio if ratio else trained + now - before])
            width = (results.high - results.low)[:, channel] * (
                max(ratio or 1, 1) ** 0.5 if np.ptp(ends, axis=0).any() else 1
            )
            found |= (leading == name) & (readings >= ends.min(0) - width) & (readings <= ends.max(0) + width)
    return found


def are_accepted(entity: Entity, results: Results, conditions: Sequence[Event]) -> np.ndarray:
    """Marks the rows that alert only for what a verdict has made normal."""
    is_muted = np.isin(results.targets, entity.accepted.get(ANOMALY, []))[results.contribution.argmax(1)]
    accepted = (is_high := results.score > results.threshold) & (is_muted | _are_of_the_change(entity, results))
    for condition in conditions:
        rows = slice(condition.raised, condition.end + 1)
        accepted[rows] |= ~is_high[rows] & (next(iter(condition.tally), "") in entity.accepted.get(condition.kind, ()))
    return accepted


def follow_change(registry: EntityRegistry, entity: Entity, count: int, interval: float | None) -> None:
    """After `count` more rows."""
    age = entity.next_row - entity.followed["judged_at"]
    every = min(_FOLLOWED_EVERY * 2 ** (age // 100), _RARELY)
    is_due = age // every != (age - count) // every and not registry.open_of(entity, ANOMALY)
    if is_due and (scored := registry.rows.as_scored(entity, entity.followed["first"])):
        numbers, _, results = scored
        is_calm = (numbers < entity.followed["judged_at"]) | ~results.is_anomaly | _are_of_the_change(entity, results)
        calm = numbers[is_calm & (results.score > 0)]
        if len(calm) and results.accepted[-_FOLLOWED_EVERY:].any():
            chosen = np.linspace(0, len(calm) - 1, min(len(calm), 2 * adapting.SAMPLED_ROWS)).round().astype(int)
            _accept_rows(registry, entity, calm[chosen], None)
        else:  # the change is undone, or was none of level
            entity.followed = {}
    if age > min(DAY / (interval or 60), _MOST_FOLLOWED):
        entity.followed = {}
