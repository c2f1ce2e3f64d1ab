"""What `/metrics` says: each entity's ratio and conditions, and the service's own health."""

import collections
import time
from collections.abc import Iterator, Mapping

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from mtad_jax.online.events import ANOMALY
from mtad_jax.service.alert_labels import labels_of
from mtad_jax.service.config import ServiceConfig
from mtad_jax.service.following.gaps import refused_steps, stored_gaps
from mtad_jax.service.health import PROMETHEUS, SETTINGS, SILENCES, STORE, Health, of_query
from mtad_jax.service.store.database import Database
from mtad_jax.service.store.records import Entity
from mtad_jax.settings import CONDITION_KINDS

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

Samples = list[tuple[Mapping[str, str], float]]


def open_kinds(database: Database) -> Mapping[str, list[str]]:
    kinds = collections.defaultdict(list)
    for entity, kind in database.run("SELECT DISTINCT entity, kind FROM events WHERE closed_at IS NULL ORDER BY kind"):
        kinds[entity].append(kind)
    return kinds


def _metric(name: str, meaning: str, samples: Samples | float | None) -> Metric:
    metric = Metric(f"mtad_{name}".removesuffix("_total"), meaning, "counter" if name.endswith("_total") else "gauge")
    for labels, value in samples if isinstance(samples, list) else [] if samples is None else [({}, samples)]:
        metric.add_sample(f"mtad_{name}", dict(labels), float(value))
    return metric


class Exposition(Collector):
    def __init__(self, config: ServiceConfig, database: Database, health: Health) -> None:
        self._config, self._database, self._health = config, database, health
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def text(self) -> bytes:
        return generate_latest(self._registry)

    def _fleet(self) -> Iterator[Metric]:
        entities, kinds = (
            self._database.load(Entity, "SELECT * FROM entities WHERE NOT has_ended"),
            open_kinds(self._database),
        )
        ages, now = Samples(), time.time()
        ratios, alerts, conditions, states = Samples(), Samples(), Samples(), collections.Counter[str]()
        for entity in entities:
            labels, open_here = (
                labels_of(entity.name, entity.labels),
                kinds[entity.name] + ["unknown-entity"] * (not entity.model),
            )
            states["silent" if "silent" in open_here else "scored" if entity.model else "learning"] += 1
            conditions += [(labels | {"kind": kind}, kind in open_here) for kind in CONDITION_KINDS]
            ages += [(labels, max(now - entity.fitted_at, 0))] if entity.fitted_at else []
            if entity.model and entity.ratio is not None and "silent" not in open_here:
                ratios.append((labels, entity.ratio))
                alerts.append((labels, ANOMALY in open_here))
        yield _metric("anomaly_ratio", "The last score over its threshold. Above 1 alerts.", ratios)
        yield _metric("event_open", "1 while the entity has an open event.", alerts)
        yield _metric("condition", "1 while the condition holds.", conditions)
        yield _metric("model_age_seconds", "The time since its model was fitted, or was given.", ages)
        by_state: Samples = [({"state": state}, states[state]) for state in ("scored", "learning", "silent")]
        yield _metric("entities", "Entities, by their state.", by_state)

    def _own(self) -> Iterator[Metric]:
        health, source, database = self._health, self._config.source, self._database
        yield _metric("ready", "1 once a model is scoring.", health.ready)
        yield _metric("problems", "How many problems the dashboard lists.", len(set(health.problems.values())))
        yield _metric("rows_scored_total", "Rows scored since the process began.", health.rows_scored)
        if source:
            cursor = database.note("cursor")
            lag = None if cursor is None else max(source.newest_step(time.time()) - cursor, 0) * source.step
            yield _metric("prometheus_up", "1 if the last query was answered.", health.reached.get(PROMETHEUS, False))
            yield _metric("lag_seconds", "How far the last scored step is behind the last that is due.", lag)
            yield _metric("step_duration_seconds", "The time to read and score the last step.", health.step_seconds)
            queries: Samples = [
                ({"query": title}, of_query(title) not in health.problems)
                for title in dict.fromkeys(query.title for query in source.queries)
            ]
            yield _metric("query_up", "0 while the query fails, or gives no series.", queries)
            yield _metric(
                "steps_owed", "Steps that were refused, and are still asked for.", refused_steps(stored_gaps(database))
            )
            yield _metric("steps_lost_total", "Steps that were given up since the process began.", health.steps_lost)
            yield _metric("entities_unwatched", "Entities that --max-entities leaves out.", health.unwatched)
        owed = dict(database.run("SELECT target, count(*) FROM outbox WHERE held_until IS NULL GROUP BY 1").fetchall())
        targets = [({"alertmanager": server.address}, server.address) for server in self._config.alertmanagers]
        reached: Samples = [(labels, health.reached.get(name, False)) for labels, name in targets]
        yield _metric("alertmanager_up", "1 if the last delivery was taken.", reached)
        yield _metric(
            "events_undelivered",
            "Events that it hasn't heard of.",
            [(target, owed.get(name, 0)) for target, name in targets],
        )
        unsent: Samples = [(target, health.unsent[name]) for target, name in targets]
        yield _metric("events_too_old_total", "Events that had ended too long before they could be sent.", unsent)
        if self._config.uses_silences:
            yield _metric(
                "silences_up", "1 if the silences were read at the last try.", SILENCES not in health.problems
            )
        yield _metric("settings_up", "0 if the last reload was refused.", SETTINGS not in health.problems)
        yield _metric("refit_interval_seconds", "The time between refits, if there are any.", self._config.refit)
        fits: Samples = [({"result": result}, health.fits[result]) for result in ("success", "failure")]
        yield _metric("fits_total", "Fits that have ended since the process began.", fits)
        yield _metric("fit_running", "1 during a fit.", health.fitting)
        yield _metric("store_up", "1 if the last write to the store succeeded.", health.reached.get(STORE, True))
        yield _metric("store_bytes", "The size of the SQLite store.", database.size())
        rebuilt_at = database.note("rebuilt_at") or 0
        yield _metric("store_rebuilt_timestamp_seconds", "When a damaged store was last set aside, or 0.", rebuilt_at)

    def collect(self) -> Iterator[Metric]:
        yield from self._fleet()
        yield from self._own()
