"""Scores pushed rows, and answers with `mtad stream`'s fields. A request counts whole or not at all."""

import collections
import math
from typing import Any, NamedTuple

import numpy as np

from mtad_jax.errors import InputError, require
from mtad_jax.result import top_channels
from mtad_jax.scoring.diagnosis import severity
from mtad_jax.service.arrivals import Arrival
from mtad_jax.service.health import Health
from mtad_jax.service.intake import Intake
from mtad_jax.service.ledger import Entity
from mtad_jax.service.pushed_rows import BodyReader, TooMuch, refusal, require_name
from mtad_jax.service.roster import Roster
from mtad_jax.service.row_log import Results
from mtad_jax.service.shelf import Shelved
from mtad_jax.tables import ReadOptions
from mtad_jax.tables.single_rows import Row

_LATEST_SECOND = 1e18
_SHARED_TIMES = "Some pushed rows share a time. If they are from several machines, pass --entity-column."


class _Pushed(NamedTuple):
    place: int  # in the request
    row: Row
    seconds: float
    has_time: bool


def _fields(results: Results) -> list[dict[str, Any]]:
    severities, top = severity(results.score, results.threshold), top_channels(results.contribution)
    return [
        {
            "score": float(results.score[row]),
            "threshold": float(results.threshold[row]),
            "is_anomaly": int(results.is_anomaly[row]),
            "severity": float(severities[row]),
            "top_channels": [results.targets[index] for index in top[row]],
            "conditions": results.conditions[row].split(";") if results.conditions[row] else [],
        }
        for row in range(len(results.score))
    ]


class Receiver:
    def __init__(self, roster: Roster, intake: Intake, given: Shelved, health: Health) -> None:
        self._roster, self._intake, self._given, self._health = roster, intake, given, health
        members = list(given.fleet.entities)
        # Whose a row is, if it names nobody.
        self._unnamed = roster.database.note("unnamed") if not given.layout.fleet else members[0] * (len(members) == 1)
        reading = roster.config.options.get("reading") or {}
        self._reader = BodyReader(given.layout, ReadOptions(**reading))
        alerts = int("unknown-entity" in given.fleet.settings.threshold.alert_on)
        self._unscored = dict.fromkeys(("score", "threshold", "is_anomaly", "severity")) | {"is_anomaly": alerts}
        self._unscored |= {"top_channels": [], "conditions": ["unknown-entity"]}

    def _by_entity(self, rows: list[tuple[str, Row]], default: str | None) -> dict[str, list[_Pushed]]:
        known, default = self._roster.entities, default or self._unnamed
        pushed: dict[str, list[_Pushed]] = collections.defaultdict(list)
        for index, (place, row) in enumerate(rows):
            try:
                require(name := row.entity or default or "", "it names no entity. Add that field, or ?entity=NAME")
                clock = pushed[name][-1].seconds if name in pushed else known[name].clock if name in known else None
                previous = math.nan if clock is None else clock
                seconds = self._reader.rows.seconds(row.time, previous)
                require(seconds is None or abs(seconds) < _LATEST_SECOND, f"{str(row.time)[:40]!r} isn't a time")
            except InputError as error:
                raise refusal(place, error) from error
            pushed[name].append(_Pushed(index, row, previous if seconds is None else seconds, seconds is not None))
        most, new = self._roster.config.most_entities, set(pushed) - set(known)
        if new and len(known) + len(new) > most:
            raise TooMuch(
                f"these rows would bring the entities to over {most:,}. Check their names, or --max-entities."
            )
        return pushed

    def _answered_before(self, entity: Entity, pushed: list[_Pushed]) -> dict[tuple, dict[str, Any]]:
        """By time and readings. A client that got no answer can send its rows again, and they count once."""
        times, log = [one.seconds for one in pushed if one.has_time], self._roster.rows
        if not times or entity.highest_clock is None or min(times) > entity.highest_clock:
            return {}
        if not (span := log.numbers_between(entity, min(times), max(times))):
            return {}
        logged, scored = log.as_they_came(entity, *span), log.as_scored(entity, *span)
        assert logged
        answers = dict(zip(scored[0].tolist(), _fields(scored[2]), strict=True)) if scored else {}
        rows = zip(logged.numbers.tolist(), logged.arrival.seconds.tolist(), logged.arrival.values, strict=True)
        return {(seconds, values.tobytes()): answers.get(number, self._unscored) for number, seconds, values in rows}

    def _answers(self, name: str, pushed: list[_Pushed]) -> list[dict[str, Any]]:
        entity = self._roster.entity(name, {})
        keys = [(one.seconds, one.row.values.tobytes()) if one.has_time else (one.place,) for one in pushed]
        answers, first = self._answered_before(entity, pushed), entity.next_row
        if fresh := {key: one for key, one in zip(keys, pushed, strict=True) if key not in answers}:
            values, seconds = (
                np.array([one.row.values for one in fresh.values()]),
                [one.seconds for one in fresh.values()],
            )
            texts = [one.row.texts for one in fresh.values()] if self._given.layout.text_columns else None
            times = [one.seconds for one in fresh.values() if one.has_time]
            if name == self._unnamed and (len(set(times)) < len(times) or entity.clock in times[:1]):
                self._health.notice(_SHARED_TIMES, logged=True)
            scored = self._intake.take(Arrival(name, {}, self._given.fleet.channels, values, np.array(seconds), texts))
            fields = [row for results in scored if results for row in _fields(results)]
            answers |= zip(fresh, fields or [self._unscored] * len(fresh), strict=True)
        named = {"entity": name} if self._given.layout.fleet or name != self._unnamed else {}
        return [
            named | {"time": one.row.time if one.has_time else first + count} | answers[key]
            for count, (key, one) in enumerate(zip(keys, pushed, strict=True))
        ]

    def receive(self, body: bytes, entity: str | None = None) -> list[dict[str, Any]]:
        """`entity` is for rows that name none."""
        if entity is not None:
            require_name(entity)
        rows = self._reader.read(body)
        answers: dict[int, dict[str, Any]] = {}
        with self._roster.lock:
            pushed = self._by_entity(rows, entity)
            with self._roster.changing():
                for name, own in pushed.items():
                    answers |= zip((one.place for one in own), self._answers(name, own), strict=True)
                if pushed:
                    self._intake.silence.expect_given_fleet(min(own[0].seconds for own in pushed.values()))
        return [answers[index] for index in range(len(rows))]
