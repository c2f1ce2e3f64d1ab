"""Keeps one Alertmanager told of what is open, and of what has ended."""

import collections
import datetime
import sqlite3
import time
from typing import Any

from mtad_jax.errors import InputError, listing
from mtad_jax.online.events import ANOMALY
from mtad_jax.service.config import Server
from mtad_jax.service.health import Health
from mtad_jax.service.prometheus.connections import Connection
from mtad_jax.service.store.event_log import EventLog
from mtad_jax.service.store.records import StoredEvent

RESEND_SECONDS, _RESENDS_AHEAD = 60, 4
# An event that ended before Alertmanager heard of it stays firing this long, which outlasts the default `group_wait`.
HOLD_SECONDS = 35
_LOOK_SECONDS, _RETRY_SECONDS, _PROBE_SECONDS, _TIMEOUT_SECONDS = 0.5, 3, 15, 10
_ALERTS_AT_ONCE, _MOST_REASONS = 500, 5
_YEAR_9999 = 2.53e11
_OWN_LABELS = ("alertname", "entity", "kind")

Owed = list[tuple[StoredEvent, float | None]]


def iso(seconds: float) -> str:
    moment = datetime.datetime.fromtimestamp(min(max(seconds, 0), _YEAR_9999), datetime.UTC)
    return moment.isoformat(timespec="milliseconds" if moment.microsecond else "seconds").replace("+00:00", "Z")


def labels_of(entity: str, by: Any) -> dict[str, str]:
    """A `--by` label that has the name of one of ours gets a prefix, as in Prometheus."""
    exported = {f"exported_{name}" if name in _OWN_LABELS else name: value for name, value in by.items()}
    return {"entity": entity} | {
        name: value for name, value in exported.items() if (name, value) != ("exported_entity", entity)
    }


def _alert(events: list[StoredEvent], ends_at: float, dashboard: str) -> dict[str, Any]:
    """An entity's events of one kind are one alert, because labels are all that Alertmanager tells alerts by."""
    latest = events[-1]
    channels = list(dict.fromkeys(name for event in reversed(events) for name in event.channels))
    reason, link = (
        " ".join(event.reason for event in events[: -_MOST_REASONS - 1 : -1]),
        f"{dashboard}/#event={latest.id}",
    )
    name = "MtadAnomaly" if latest.kind == ANOMALY else "MtadCondition"
    annotations = {"summary": f"{latest.entity}: {latest.reason}", "reason": reason, "dashboard": link}
    annotations |= {"channels": listing(channels, 20), "event": str(latest.id), "lasted": latest.lasted}
    if latest.severity is not None:
        annotations["severity"] = f"{latest.severity:.2f}"
    if latest.closed_at is not None:
        annotations["ended"] = iso(latest.end_time)
    return {
        "labels": {"alertname": name, "kind": latest.kind} | labels_of(latest.entity, latest.labels),
        "annotations": annotations,
        "startsAt": iso(min(min(event.start_time, event.opened_at, ends_at) for event in events)),
        "endsAt": iso(ends_at),
        "generatorURL": link,
    }


class Notifier:
    def __init__(self, server: Server, events: EventLog, health: Health, dashboard: str) -> None:
        self._connection, self._target = Connection(server, _TIMEOUT_SECONDS), server.address
        self._events, self._health, self._dashboard = events, health, dashboard
        self._told: dict[tuple[str, str], tuple[Any, float]] = {}  # by entity and kind: what, and when
        self._posted_at = 0.0

    def _post(self, alerts: list[dict[str, Any]]) -> None:
        answer = self._connection.send("POST", "/api/v2/alerts", json=alerts)
        if not answer.is_success or answer.text.lstrip().startswith("<"):
            complaint = self._connection.complaint(answer)
            raise InputError(f"{self._connection.title} didn't take the alerts{complaint}. Check the address.")

    def tell(self, now: float) -> None:
        """What was sent is noted only afterwards, and Alertmanager takes the same alert twice as once."""
        groups: dict[tuple[str, str], Owed] = collections.defaultdict(list)
        for event, held_until in self._events.owed(self._target):
            groups[event.entity, event.kind].append((event, held_until))
        alerts, fired, ended, told = [], [], [], {}
        for identity, owed in groups.items():
            firing = [event for event, held in owed if event.closed_at is None or held is None or held > now]
            fired += [
                (0 if event.closed_at is None else now + HOLD_SECONDS, event.id) for event, held in owed if held is None
            ]
            ended += [event.id for event, _ in owed if event not in firing]
            if not firing:
                alerts.append(_alert([event for event, _ in owed], now - 1, self._dashboard))
                continue
            firing.sort(key=lambda event: event.closed_at is None)
            content = [(event.id, event.reason, event.channels, event.closed_at) for event in firing]
            told[identity] = earlier, when = self._told.get(identity, (None, 0.0))
            if content != earlier or now - when >= RESEND_SECONDS:
                alerts.append(_alert(firing, now + _RESENDS_AHEAD * RESEND_SECONDS, self._dashboard))
                told[identity] = (content, now)
        # An empty list finds out whether Alertmanager is there before it is needed.
        for start in range(0, len(alerts) or int(now - self._posted_at >= _PROBE_SECONDS), _ALERTS_AT_ONCE):
            self._post(alerts[start : start + _ALERTS_AT_ONCE])
            self._posted_at = now
        self._events.delivered(self._target, fired, ended)
        self._told = told

    def keep_telling(self) -> None:
        while True:
            try:
                self.tell(time.time())
                self._health.succeed(self._target)
            except InputError as error:
                self._health.fail(self._target, error)
                self._told, self._posted_at = {}, 0.0  # it may come back with no memory
                time.sleep(_RETRY_SECONDS)
            except sqlite3.OperationalError:  # the main loop reports the store's trouble
                time.sleep(_RETRY_SECONDS)
            time.sleep(_LOOK_SECONDS)
