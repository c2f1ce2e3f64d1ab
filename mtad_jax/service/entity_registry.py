"""The fleet in memory: each entity's record, scorer and open events. The store can rebuild all of it."""

import collections
import contextlib
import json
import sqlite3
import threading
import time
from collections.abc import Iterator, Mapping

import numpy as np

from mtad_jax.online import state
from mtad_jax.pipeline.fleet import SHARED
from mtad_jax.service.config import ServiceConfig
from mtad_jax.service.scorer import Scorer, score
from mtad_jax.service.store.database import Database, unusable
from mtad_jax.service.store.event_log import EventLog
from mtad_jax.service.store.model_store import ModelStore
from mtad_jax.service.store.records import Entity, StoredEvent
from mtad_jax.service.store.row_log import RowLog
from mtad_jax.support.stopping import uninterrupted

_MOST_REPLAYED = 2000  # rows, where there is no snapshot


class StoreFailed(Exception):
    """Nothing of the change was kept."""


class EntityRegistry:
    def __init__(self, config: ServiceConfig, database: Database, models: ModelStore) -> None:
        self.config, self.database, self.models, self.lock = config, database, models, threading.RLock()
        self.rows = RowLog(database)
        self.events = EventLog(database, [server.address for server in config.alertmanagers])
        self._scorers, self._touched = dict[str, Scorer](), set[str]()
        self._read()

    def _read(self) -> None:
        self.entities = {entity.name: entity for entity in self.database.load(Entity, "SELECT * FROM entities")}
        self.open: dict[str, list[StoredEvent]] = collections.defaultdict(list)
        for event in self.events.open_ones():
            self.open[event.entity].append(event)

    @contextlib.contextmanager
    def changing(self) -> Iterator[None]:
        """All or nothing, in memory as in the store. A scorer that ran in a failed change is rebuilt when needed."""
        with self.lock, uninterrupted():
            self._touched.clear()
            try:
                with self.database.transaction():
                    yield
            except BaseException as error:
                for name in self._touched:
                    self._drop_scorer(name)
                self._read()
                if isinstance(error, sqlite3.OperationalError):
                    raise StoreFailed(unusable(self.database.path, error)) from error
                raise

    def _drop_scorer(self, name: str) -> None:
        if scorer := self._scorers.pop(name, None):
            scorer.runner.drop(name)

    def save(self, entity: Entity) -> None:
        self.database.save("entities", entity, vars(entity))

    def entity(self, name: str, labels: Mapping[str, str]) -> Entity:
        if name not in self.entities:
            entity = self.entities[name] = Entity(name, labels, heard_at=time.time())
            self.save(entity)
            self.reset(entity)
        self.entities[name].labels = labels or self.entities[name].labels
        return self.entities[name]

    def _shared_model(self, entity: Entity) -> str | None:
        """Under `--share`, the one that scores most entities. One that had a model gets a new one by fitting."""
        if entity.model or not self.config.overrides.get("data.one_model"):
            return None
        used = collections.Counter(other.model for other in self.entities.values() if other.member == SHARED)
        return next((model for model, _ in used.most_common(1)), None)

    def reset(self, entity: Entity) -> None:
        """To the given model, to a shared one, or to none."""
        member, given, config = self.models.given_member(entity.name), self.models.given, self.config
        model = given.name if given and member else None
        if not given and (model := self._shared_model(entity)):
            member = SHARED
        self.assign(entity, model, member, entity.next_row)
        # Prometheus may hold the past of an entity that is new here.
        entity.fit_at = None if member or not config.fits else 0 if config.source else config.least_rows
        self.save(entity)

    def assign(
        self, entity: Entity, model: str | None, member: str | None, warm_from: int, keys: list[str] | None = None
    ) -> None:
        entity.model, entity.member, entity.warm_from, entity.silence_limit = model, member, warm_from, None
        if model and member:
            limit = (fleet := self.models[model].fleet).entities[member].silence_limit
            entity.silence_limit = limit if np.isfinite(limit) and not fleet.is_shared else None
        self._touched.add(entity.name)
        self._drop_scorer(entity.name)
        self.database.run("DELETE FROM snapshots WHERE entity = ?", entity.id)
        self.database.run("INSERT OR REPLACE INTO learnt_series VALUES (?, ?)", entity.id, json.dumps(keys or []))

    def scorer(self, entity: Entity) -> Scorer | None:
        """As it was after the entity's last row: from its snapshot, and the rows since."""
        if entity.model is None or entity.member is None:
            return None
        self._touched.add(entity.name)
        if entity.name not in self._scorers:
            (keys,) = self.database.run("SELECT keys FROM learnt_series WHERE entity = ?", entity.id).fetchone()
            learnt = frozenset(json.loads(keys)) if self.config.source else None
            scorer = Scorer(self.models[entity.model], entity.name, entity.member, learnt)
            first = max(entity.warm_from, entity.next_row - _MOST_REPLAYED)
            query = "SELECT next_row, arrays FROM snapshots WHERE entity = ? AND identity = ?"
            if saved := self.database.run(query, entity.id, scorer.identity).fetchone():
                first = saved["next_row"]
                scorer.runner.restore(entity.name, entity.member, state.from_bytes(saved["arrays"]))
            if logged := self.rows.as_they_came(entity, first):
                score([scorer], [logged.arrival])
            self._scorers[entity.name] = scorer
        return self._scorers[entity.name]

    def take_snapshot(self, entity: Entity) -> None:
        if scorer := self.scorer(entity):
            cells = (entity.id, scorer.identity, entity.next_row, state.to_bytes(scorer.runner.state_of(entity.name)))
            self.database.run("INSERT OR REPLACE INTO snapshots VALUES (?, ?, ?, ?)", *cells)

    def record(self, event: StoredEvent) -> None:
        self.events.save(event)
        others = [other for other in self.open.pop(event.entity, ()) if other.id != event.id]
        if still_open := others + [event] * (event.closed_at is None):
            self.open[event.entity] = still_open

    def close_all(self, entity: Entity) -> None:
        for event in list(self.open.get(entity.name, ())):
            event.closed_at = time.time()
            self.record(event)

    def retire(self, entity: Entity) -> None:
        """Its events stay."""
        self.close_all(entity)
        self._drop_scorer(entity.name)
        del self.entities[entity.name]
        self.database.run("DELETE FROM entities WHERE id = ?", entity.id)

    def models_in_use(self) -> set[str | None]:
        with self.lock:
            return {entity.model for entity in self.entities.values()}
