"""Follows Prometheus a step at a time, and catches up on the steps that were missed."""

import time

import numpy as np

from mtad_jax.errors import InputError, listing
from mtad_jax.service.arrivals import Arrival
from mtad_jax.service.config import Source
from mtad_jax.service.entity_registry import EntityRegistry
from mtad_jax.service.health import PROMETHEUS, Health
from mtad_jax.service.intake import Intake
from mtad_jax.service.prometheus.connections import Unavailable
from mtad_jax.service.prometheus.range_queries import Page, RangeQueries

_ENTITIES_AT_ONCE = 100
_LOOK_BACK_STEPS = 120
_RETRY_SECONDS = 3.0


class Poller:
    """`cursor` is the last step that has been scored and stored."""

    def __init__(self, source: Source, registry: EntityRegistry, intake: Intake, health: Health) -> None:
        self._source, self._registry, self._intake, self._health = source, registry, intake, health
        self.cursor: int | None = registry.database.note("cursor")
        self._queries = RangeQueries(source, health.notice, have_worked=self.cursor is not None)
        self._blind_until, self._retry_at = time.time(), 0.0  # before this, Prometheus may not have been scraping

    def _begin(self, newest: int) -> int:
        """The latest steps are scored and not learnt, so that a fault that is under way isn't taken for normal."""
        first = newest - min(_LOOK_BACK_STEPS, self._source.history_steps // 10)
        with self._registry.changing():
            self._registry.events.set_news_from(self._source.time_of(newest))
            self._registry.database.set_note("first_fit_until", None if self._registry.models.given else first)
        return first

    def _new_rows(self, arrivals: list[Arrival]) -> list[Arrival]:
        """After a crash, part of a page may be stored already."""
        known, fresh, unwatched = self._registry.entities, [], []
        room = self._registry.config.most_entities - len(known)
        for arrival in arrivals:
            entity = known.get(arrival.entity)
            room -= entity is None
            if entity is None and room < 0:
                unwatched.append(arrival.entity)
            elif (new := arrival.seconds > (entity.last or 0 if entity and entity.next_row else 0)).any():
                fresh.append(arrival.only(new))
        if unwatched:
            self._health.fail("entities", f"over --max-entities, and so not watched: {listing(unwatched, 3)}.")
        else:
            self._health.succeed("entities")
        return fresh

    def _store(self, page: Page) -> None:
        registry, silence, arrivals = self._registry, self._intake.silence, self._new_rows(page.arrivals)
        if arrivals:
            silence.note_fleet(np.concatenate([arrival.seconds for arrival in arrivals]), self._source.step)
        for start in range(0, len(arrivals), _ENTITIES_AT_ONCE):
            with registry.changing():
                self._intake.take(arrivals[start : start + _ENTITIES_AT_ONCE])
        with registry.changing():
            silence.expect_given_fleet(self._source.time_of(page.first))
            registry.database.set_note("cursor", page.last)
        self.cursor = page.last

    def _check_queries(self) -> None:
        barren = listing(repr(query.promql) for query in self._source.queries if query not in self._queries.fruitful)
        if problem := self._queries.refusal or (barren and f"no series so far from {barren}. Check the query."):
            self._health.fail("queries", problem)
        else:
            self._health.succeed("queries")

    def work(self) -> bool:
        """Take one page if any is due, and say whether one was."""
        source, started = self._source, time.monotonic()
        newest = source.newest_step(time.time())
        if started < self._retry_at or (self.cursor is not None and self.cursor >= newest):
            return False
        last = self._begin(newest) if self.cursor is None else max(self.cursor, newest - source.history_steps)
        try:
            page = self._queries.page(last + 1, max(newest, last + 1))
        except InputError as error:
            if self.cursor is None and not isinstance(error, Unavailable):
                raise  # it has never worked, so the user is there to mend it
            self._health.fail(PROMETHEUS, error)
            self._blind_until, self._retry_at = time.time(), time.monotonic() + min(source.step, _RETRY_SECONDS)
            return False
        self._health.succeed(PROMETHEUS)
        self._store(page)
        if self._queries.refusal:
            self._blind_until = source.time_of(page.last)
        if page.last >= newest:
            self._intake.silence.check_at_step(source.time_of(page.last), self._blind_until)
            self._check_queries()
        self._health.step_seconds = time.monotonic() - started
        return True
