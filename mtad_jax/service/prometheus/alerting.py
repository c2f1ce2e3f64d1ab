"""Keeps one Alertmanager told of what is open, and of what has ended."""

import collections
import datetime
import math
import re
import sqlite3
import time
from collections.abc import Mapping
from typing import Any

from mtad_jax.errors import InputError, listing
from mtad_jax.service.alert_labels import AlertLabels
from mtad_jax.service.config import Server, ServiceConfig
from mtad_jax.service.health import Health
from mtad_jax.service.prometheus.connections import Connection
from mtad_jax.service.store.outbox import Outbox, Owed
from mtad_jax.service.store.records import StoredEvent
from mtad_jax.support.clocks import duration, parse_duration

RESEND_SECONDS, _RESENDS_AHEAD, _END_REPEATED_SECONDS = 60, 4, 300
_USUAL_TIMINGS = {"group_wait": 30.0, "group_interval": 300.0}
_LONGEST_HOLD, _HOLD_MARGIN, _TIMINGS_SECONDS = 3600.0, 10.0, 600
_LOOK_SECONDS, _RETRY_SECONDS, _PROBE_SECONDS, _TIMEOUT_SECONDS = 0.5, 3, 15, 10
_ALERTS_AT_ONCE, _MOST_REASONS = 500, 5
_YEAR_9999 = 2.53e11


def iso(seconds: float) -> str:
    moment = datetime.datetime.fromtimestamp(min(max(seconds, 0), _YEAR_9999), datetime.UTC)
    return moment.isoformat(timespec="milliseconds" if moment.microsecond else "seconds").replace("+00:00", "Z")


def hold_seconds(config: str) -> float:
    r"""For how long an alert must fire to be sure of a notification, given the text of Alertmanager's settings.

    A new group waits for `group_wait`, and one that has notified before for `group_interval`.

    >>> hold_seconds(""), hold_seconds("route:\n  group_interval: 1m\n  routes:\n  - group_wait: 1m30s\n")
    (310.0, 100.0)
    """
    waits = []
    for name, usual in _USUAL_TIMINGS.items():
        found = re.findall(rf"^([ -]+){name}: *(\w+)", config, re.MULTILINE)
        waits += [parse_duration(text, name) for _, text in found] + [usual] * all(
            indent != "  " for indent, _ in found
        )
    return min(max(waits), _LONGEST_HOLD) + _HOLD_MARGIN


def post_alerts(connection: Connection, alerts: list[dict[str, Any]]) -> None:
    """An empty list finds out whether Alertmanager is there, and changes nothing."""
    answer = connection.send("POST", "/api/v2/alerts", json=alerts)
    if not answer.is_success or answer.text.lstrip().startswith("<"):
        raise InputError(f"{connection.title} didn't take the alerts{connection.complaint(answer)}. Check the address.")


def _labels(event: StoredEvent) -> Mapping[str, str]:
    """An event of an earlier release has none stored, and keeps those that it was sent with."""
    return event.alert_labels or AlertLabels().of_alert(event.entity, event.labels, event.kind)


def _alert(events: list[StoredEvent], ends_at: float, dashboard: str) -> dict[str, Any]:
    """Events with the same labels are one alert, because those are all that Alertmanager tells alerts by."""
    latest = events[-1]
    channels = list(dict.fromkeys(name for event in reversed(events) for name in event.channels))
    reason, link = (
        " ".join(event.reason for event in events[: -_MOST_REASONS - 1 : -1]),
        f"{dashboard}/#event={latest.id}",
    )
    annotations = {"summary": f"{latest.entity}: {latest.reason}", "reason": reason, "dashboard": link}
    annotations |= {"channels": listing(channels, 20), "event": str(latest.id), "lasted": latest.lasted}
    if latest.severity is not None:
        annotations["severity"] = f"{latest.severity:.2f}"
    if latest.closed_at is not None:
        annotations["ended"] = iso(latest.end_time)
    return {
        "labels": dict(_labels(latest)),
        "annotations": annotations,
        "startsAt": iso(min(min(event.start_time, event.opened_at, ends_at) for event in events)),
        "endsAt": iso(ends_at),
        "generatorURL": link,
    }


class Notifier:
    def __init__(self, server: Server, config: ServiceConfig, outbox: Outbox, health: Health, dashboard: str) -> None:
        self._connection, self._target = Connection(server, _TIMEOUT_SECONDS), server.address
        self._config, self._outbox, self._health, self._dashboard = config, outbox, health, dashboard
        self._told: dict[tuple, tuple[Any, float]] = {}  # by labels: what, and when
        self._posted_at, self._failed_at, self._hold = 0.0, math.inf, (hold_seconds(""), -math.inf)
        self.is_wanted = True

    def _hold_at(self, now: float) -> float:
        if now - self._hold[1] >= _TIMINGS_SECONDS:
            try:
                text = self._connection.send("GET", "/api/v2/status").json()["config"]["original"]
                self._hold = hold_seconds(text), now
            except (ValueError, KeyError, TypeError):  # a proxy may let only alerts through
                self._hold = self._hold[0], now
        return self._hold[0]

    def _is_stale(self, event: StoredEvent, now: float) -> bool:
        """Pushed rows may have any times, so their events go by when they were found."""
        source = self._config.source
        ended = event.end_time + source.delay + source.step if source else event.closed_at or now
        return now - ended > self._config.most_alert_age

    def _moved_on(self, owed: Owed, now: float) -> Owed | None:
        """As it will stand once the target has been told. None if there is nothing more to tell."""
        event, held, ended = owed
        if held is None or (ended is None and held > self._failed_at):  # it may have been lost before it was notified
            if not self._is_stale(event, now):
                return Owed(event, now + self._hold_at(now), None)
            if held is None:
                return None if event.closed_at is not None else owed
        if ended is None and event.closed_at is not None and held <= now:
            return Owed(event, held, now - 1)
        return None if ended is not None and now - ended > _END_REPEATED_SECONDS + RESEND_SECONDS / 2 else owed

    def _alerts(self, groups: Mapping[tuple, list[Owed]], now: float) -> tuple[list[dict[str, Any]], dict]:
        alerts, told = [], {}
        for identity, group in groups.items():
            firing = [owed.event for owed in group if owed.ended_at is None]
            firing.sort(key=lambda event: event.closed_at is None)
            content = [(event.id, event.reason, event.channels, event.closed_at) for event in firing]
            told[identity] = earlier, when = self._told.get(identity, (None, 0.0))
            if content != earlier or now - when >= RESEND_SECONDS:
                ends_at = now + _RESENDS_AHEAD * RESEND_SECONDS if firing else max(owed.ended_at or 0 for owed in group)
                alerts.append(_alert(firing or [owed.event for owed in group], ends_at, self._dashboard))
                told[identity] = (content, now)
        return alerts, told

    def _tell(self, now: float) -> None:
        """What was sent is noted only afterwards, and Alertmanager takes the same alert twice as once."""
        groups, changed, done = collections.defaultdict[tuple, list[Owed]](list), list[Owed](), list[Owed]()
        for before in self._outbox.owed(self._target):
            if (owed := self._moved_on(before, now)) is None:
                done.append(before)
            elif owed.held_until is not None:
                groups[tuple(sorted(_labels(owed.event).items()))].append(owed)
                changed += [owed] * (owed is not before)
        alerts, told = self._alerts(groups, now)
        for start in range(0, len(alerts) or int(now - self._posted_at >= _PROBE_SECONDS), _ALERTS_AT_ONCE):
            post_alerts(self._connection, alerts[start : start + _ALERTS_AT_ONCE])
            self._posted_at = now
        self._outbox.delivered(self._target, changed, done)
        self._told, self._failed_at = told, math.inf
        if stale := sum(owed.held_until is None for owed in done):
            self._health.unsent[self._target] += stale
            age = duration(self._config.most_alert_age)
            self._health.notice(
                f"Events that had ended over {age} before they could be sent alert nobody.", logged=True
            )

    def tell(self, now: float) -> bool:
        """Says whether that went well."""
        try:
            self._tell(now)
        except InputError as error:
            self._health.fail(self._target, error)
            # It may come back with no memory, and with other timings.
            self._failed_at = min(self._failed_at, self._posted_at or now)
            self._told, self._posted_at, self._hold = {}, 0.0, (self._hold[0], -math.inf)
            return False
        self._health.succeed(self._target)
        return True

    def keep_telling(self) -> None:
        while self.is_wanted:
            try:
                time.sleep(_LOOK_SECONDS if self.tell(time.time()) else _RETRY_SECONDS)
            except sqlite3.DatabaseError:  # the main loop reports the store's trouble
                time.sleep(_RETRY_SECONDS)
