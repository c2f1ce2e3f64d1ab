"""Follows Prometheus a step at a time, and catches up on the steps that were missed."""

import time

import numpy as np

from mtad_jax.errors import InputError, listing
from mtad_jax.service.arrivals import Arrival
from mtad_jax.service.config import Source
from mtad_jax.service.connections import Unavailable
from mtad_jax.service.health import PROMETHEUS, Health
from mtad_jax.service.intake import Intake
from mtad_jax.service.range_queries import Page, RangeQueries
from mtad_jax.service.roster import Roster

_ENTITIES_AT_ONCE = 100
_LOOK_BACK_STEPS = 120
_RETRY_SECONDS = 3.0
_SETTLING_STEPS = 12


class Poller:
    """`cursor` is the last step that has been scored and stored."""

    def __init__(self, source: Source, roster: Roster, intake: Intake, health: Health) -> None:
        self._source, self._roster, self._intake, self._health = source, roster, intake, health
        self._queries = RangeQueries(source, health.notice)
        self.cursor: int | None = roster.database.note("cursor")
        self._failed_at, self._retry_at = 0.0, 0.0

    def _begin(self, newest: int) -> int:
        """The latest steps are scored and not learnt, so that a fault that is under way isn't taken for normal."""
        first = newest - min(_LOOK_BACK_STEPS, self._source.history_steps // 10)
        self._intake.news_from = self._source.time_of(newest)
        with self._roster.changing():
            self._roster.database.set_note("news_from", self._intake.news_from)
            self._roster.database.set_note("first_fit_until", None if self._roster.shelf.given else first)
        return first

    def _new_rows(self, arrivals: list[Arrival]) -> list[Arrival]:
        """After a crash, part of a page may be stored already."""
        known, fresh, unwatched = self._roster.entities, [], []
        room = self._roster.config.most_entities - len(known)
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
        roster, silence, arrivals = self._roster, self._intake.silence, self._new_rows(page.arrivals)
        if arrivals:
            silence.note_fleet(np.concatenate([one.seconds for one in arrivals]))
        for start in range(0, len(arrivals), _ENTITIES_AT_ONCE):
            with roster.changing():
                for arrival in arrivals[start : start + _ENTITIES_AT_ONCE]:
                    self._intake.take(arrival)
        with roster.changing():
            silence.expect_given_fleet(self._source.time_of(page.first))
            roster.database.set_note("cursor", page.last)
        self.cursor = page.last

    def _check_silence(self, now: float) -> None:
        """A Prometheus that is just back has no samples of anyone yet."""
        is_settling = now < self._failed_at + _SETTLING_STEPS * self._source.step
        if not (is_settling and self._intake.silence.latest < now - _SETTLING_STEPS * self._source.step / 2):
            self._intake.silence.check_at_step(now)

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
            self._failed_at, self._retry_at = time.time(), time.monotonic() + min(source.step, _RETRY_SECONDS)
            return False
        self._health.succeed(PROMETHEUS)
        self._store(page)
        if page.last >= newest:
            self._check_silence(source.time_of(page.last))
            barren = [repr(one.promql) for one in source.queries if one not in self._queries.fruitful]
            if barren:
                self._health.fail("queries", f"no series so far from {listing(barren)}. Check the query.")
            else:
                self._health.succeed("queries")
        self._health.step_seconds = time.monotonic() - started
        return True
