"""What the dashboard and `/api/v1/events` read from the store. None of it waits for the scoring."""

import re
import time
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlencode

import numpy as np

from mtad_jax.errors import require, require_known
from mtad_jax.online.events import ANOMALY
from mtad_jax.report.drawing import close_up, subject_payload
from mtad_jax.report.shell import render
from mtad_jax.report.subject import Subject
from mtad_jax.service.config import ServiceConfig
from mtad_jax.service.following.gaps import refused_steps, stored_gaps
from mtad_jax.service.health import Health
from mtad_jax.service.http.exposition import open_kinds
from mtad_jax.service.prometheus.alerting import iso
from mtad_jax.service.store.database import Database
from mtad_jax.service.store.event_log import EventLog
from mtad_jax.service.store.records import Entity, StoredEvent
from mtad_jax.service.store.row_log import RowLog
from mtad_jax.settings import CONDITION_KINDS
from mtad_jax.support.clocks import DAY, duration

MOST_EVENTS, _USUAL_EVENTS = 1000, 100
_DRAWN_VALUES, _MOST_DRAWN_ROWS, _FEWEST_DRAWN_ROWS = 400_000, 6000, 300
_AS_IF_A_FLEET_OF = 5  # which leaves an entity enough points for a screen


def _whole(query: Mapping[str, str], name: str) -> int:
    require(re.fullmatch(r"[0-9]{1,15}", query[name]), f"{name} takes a whole number, not {query[name][:40]!r}.")
    return int(query[name])


def event_fields(event: StoredEvent) -> dict[str, Any]:
    is_open = event.closed_at is None
    return (
        {name: getattr(event, name) for name in ("id", "entity", "labels", "kind")}
        | {"open": is_open, "start": iso(event.start_time), "end": None if is_open else iso(event.end_time)}
        | {"last": iso(event.end_time), "rows": 0 if event.kind == "silent" else event.rows}
        | {name: getattr(event, name) for name in ("lasted", "severity", "channels", "shares", "reason", "direction")}
        | {"verdict": event.verdict, "incident": event.incident}
    )


class Dashboard:
    def __init__(self, config: ServiceConfig, database: Database, health: Health) -> None:
        self._config, self._database, self._health = config, database, health
        self._events, self._rows = EventLog(database), RowLog(database)

    def page(self) -> str:
        config, source = self._config, self._config.source
        about = f"{source.server.address} · every {duration(source.step)}" if source else "pushed rows"
        return render(live=True, title="Live anomalies", about=config.options.get("about") or about, warnings=[])

    def status(self) -> dict[str, Any]:
        health, kinds = self._health, open_kinds(self._database)
        entities = [
            {
                "name": entity.name,
                "labels": entity.labels,
                "has_model": entity.model is not None,
                "open": kinds[entity.name],
            }
            | {
                "ratio": None if "silent" in kinds[entity.name] else entity.ratio,
                "last": entity.last if entity.next_row else None,
            }
            for entity in self._database.load(Entity, "SELECT * FROM entities WHERE NOT has_ended ORDER BY name")
        ]
        notices = health.notices
        if not health.ready:
            waiting = f"No entity has the {self._config.least_rows} rows that a model needs yet."
            notices = ["The first models are being fitted." if health.fitting else waiting, *notices]
        elif not entities and not self._config.source:
            notices = ["No rows have come yet. Post them to /api/v1/rows.", *notices]
        problems = [text[:1].upper() + text[1:] for text in dict.fromkeys(health.problems.values())]
        if time.time() - (self._database.note("rebuilt_at") or 0) < DAY:
            notices = ["The store was damaged, so it was set aside and rebuilt from Prometheus.", *notices]
        if owed := refused_steps(stored_gaps(self._database)):
            notices = [f"Steps that Prometheus couldn't give, and that are still being asked for: {owed:,}.", *notices]
        return {"ready": health.ready, "problems": problems, "notices": notices, "entities": entities} | {
            "keep_seconds": self._config.keep
        }

    def events(self, query: Mapping[str, str]) -> dict[str, Any]:
        for name in query:
            require_known("parameter", name, ("limit", "before", "after", "id", "entity", "kind", "open", "incident"))
        limit = _whole(query, "limit") if "limit" in query else _USUAL_EVENTS
        require(0 < limit <= MOST_EVENTS, f"limit must be from 1 to {MOST_EVENTS}. Follow `next` for more.")
        wanted: dict[str, Any] = {
            name: _whole(query, name) for name in ("before", "after", "id", "incident") if name in query
        }
        wanted |= {name: query[name] for name in ("entity", "kind") if name in query}
        require_known("kind", query.get("kind", ANOMALY), (ANOMALY, *CONDITION_KINDS))
        require_known("value of open", query.get("open", "true"), ("true", "false"))
        found = self._events.find(limit + 1, query["open"] == "true" if "open" in query else None, **wanted)
        more = len(found) > limit and f"/api/v1/events?{urlencode({**query, 'before': found[limit - 1].id})}"
        return {"events": [event_fields(event) for event in found[:limit]], "next": more or None}

    def _why_no_charts(self, entity: Entity | None) -> str:
        if entity is None:
            return "This entity isn't known, or has been retired."
        if entity.model is None and self._config.fits:
            return f"This entity gets a model once it has {self._config.least_rows} rows of history."
        return "This entity has no scored rows."

    def _drawn_rows(self, entity: Entity) -> int:
        last = self._rows.as_scored(entity, entity.next_row - 1)
        width = len(last[2].channels) if last else 1
        return int(np.clip(_DRAWN_VALUES // width, _FEWEST_DRAWN_ROWS, _MOST_DRAWN_ROWS))

    def charts(self, query: Mapping[str, str]) -> dict[str, Any]:
        """The entity's latest rows, or earlier ones if those don't reach back to the `event`."""
        events = self._events.find(1, id=_whole(query, "event")) if "event" in query else []
        with self._database.reading():
            entities = self._database.load(Entity, "SELECT * FROM entities WHERE name = ?", query.get("entity"))
            scored = None
            for entity in entities:
                count = self._drawn_rows(entity)
                first = min([entity.next_row - count, *(event.start - count // 10 for event in events)])
                scored = self._rows.as_scored(entity, first, first + count)
                scored = scored or self._rows.as_scored(entity, entity.next_row - count)
        if scored is None:
            return {"entity": None, "note": self._why_no_charts(next(iter(entities), None))}
        _, dates, results = scored
        subject = Subject(
            *(entity.name, results.channels, results.targets, results.readings),
            *(results.score, results.threshold, results.is_anomaly, results.contribution),
            usual=lambda rows, channel: (results.low[rows, channel], results.high[rows, channel]),
            units=results.units,
            seconds=dates,
        )
        answer: dict[str, Any] = {"entity": subject_payload(subject, _AS_IF_A_FLEET_OF)}
        for event in events:
            if len(inside := np.flatnonzero((dates >= event.start_time) & (dates <= event.end_time))):
                answer["curves"] = close_up(subject, int(inside[0]), int(inside[-1]), event.channels)
            elif event.end_time < dates[0]:
                answer["note"] = "This event's rows are no longer kept, so the charts show later ones."
        return answer
