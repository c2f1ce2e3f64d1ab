"""Follows Prometheus a step at a time, and catches up on the steps that were missed.

While nothing later can be read, it waits, and so loses nothing. Otherwise it waits for a few steps, and then goes on
and leaves a gap for `backfilling.py`.
"""

import collections
import time

import numpy as np

from mtad_jax.errors import InputError, listing
from mtad_jax.service.arrivals import Arrival
from mtad_jax.service.config import Query, Source
from mtad_jax.service.entity_registry import EntityRegistry
from mtad_jax.service.following import source_change
from mtad_jax.service.following.gaps import Gap, change_gaps
from mtad_jax.service.health import ENTITIES, PROMETHEUS, Health, of_query
from mtad_jax.service.intake import Intake
from mtad_jax.service.prometheus.connections import Unavailable, brief
from mtad_jax.service.prometheus.range_queries import Page, RangeQueries
from mtad_jax.support.clocks import HOUR
from mtad_jax.support.machine import return_freed_memory

_ENTITIES_AT_ONCE = 100
_LOOK_BACK_STEPS = 120
_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 3.0, 30.0
_HELD_STEPS, _HELD_TRIES = 5, 3  # for which a query that has begun to fail holds up the others
_QUIET_STEPS = 3  # for which a query may give nothing before that is a problem
_WHOLE_ONLY_SECONDS = HOUR  # after which a query's partial answers are better than none


class Poller:
    """`cursor` is the last step that has been scored and stored."""

    def __init__(self, source: Source, registry: EntityRegistry, intake: Intake, health: Health) -> None:
        self._source, self._registry, self._intake, self._health = source, registry, intake, health
        self.cursor: int | None = registry.database.note("cursor")
        self._queries = RangeQueries(source, health.notice, have_worked=self.cursor is not None)
        known = registry.database.note("metrics") or {}
        self._queries.metrics |= {query: set(known[query.title]) for query in source.queries if query.title in known}
        self._blind_until, self._retry_at = time.time(), 0.0  # before this, Prometheus may not have been scraping
        self._tries, self._passed_over = 0, set[Query]()  # the queries that failed at the cursor
        self._failing_since, self._empty_since = dict[Query, float](), dict[Query, int]()
        self.has_changed = source_change.has_changed(source, registry.database)

    def _begin(self, newest: int) -> int:
        """The latest steps are scored and not learnt, so that a fault that is under way isn't taken for normal."""
        first = newest - min(_LOOK_BACK_STEPS, self._source.history_steps // 10)
        if (known := self._registry.events.latest_second()) is not None:  # as in a rebuilt store, whose events stay
            first = min(max(first, self._source.step_at(known)), newest - 1)
        with self._registry.changing():
            self._registry.outbox.set_news_from(self._source.time_of(newest))
            self._registry.database.set_note("first_fit_until", None if self._registry.models.given else first)
        return first

    def _watched(self, page: Page) -> list[Arrival]:
        """Over the limit, entities that have gone quiet make way for new ones."""
        watched = {entity.name for entity in self._registry.watched}
        new = [arrival.entity for arrival in page.arrivals if arrival.entity not in watched]
        room = max(self._registry.config.most_entities - len(watched), 0)
        if len(new) > room:
            now = self._source.time_of(page.last)
            sending = {arrival.entity for arrival in page.arrivals if arrival.seconds[-1] == now}
            room += self._intake.silence.make_room(len(new) - room, now, sending)
        unwatched = dict.fromkeys(new[room:])
        self._health.unwatched = len(unwatched)
        self._health.report(
            ENTITIES, unwatched and f"over --max-entities, and so not watched: {listing(unwatched, 3)}."
        )
        return [arrival for arrival in page.arrivals if arrival.entity not in unwatched]

    def _new_rows(self, arrivals: list[Arrival]) -> tuple[list[Arrival], list[Gap]]:
        """After a crash, part of a page may be stored already. Rows that an entity has skipped may yet come."""
        fresh, gaps, source = [], [], self._source
        for arrival in arrivals:
            entity = self._registry.entities.get(arrival.entity)
            last = entity.last or 0 if entity and entity.next_row else 0
            if arrival.seconds[-1] <= last:
                continue
            fresh.append(arrival := arrival if arrival.seconds[0] > last else arrival.only(arrival.seconds > last))
            if last and arrival.seconds[-1] - last > (len(arrival.seconds) + 0.5) * source.step:
                steps = np.rint(np.r_[last, arrival.seconds] / source.step).astype(int)
                for index in np.flatnonzero(np.diff(steps) > 1).tolist():
                    gaps.append(Gap.of_entity(arrival.entity, int(steps[index]) + 1, int(steps[index + 1]) - 1))
        return fresh, gaps

    def _gaps_in_channels(self) -> list[Gap]:
        events, self._intake.were_missing, step_at = self._intake.were_missing, [], self._source.step_at
        return [
            Gap.of_entity(event.entity, step_at(event.start_time), step_at(event.end_time), channel)
            for event in events
            for channel in event.channels[:1]
        ]

    def _metrics_of(self, query: Query) -> set[str]:
        return {query.name} if query.name else self._queries.metrics.get(query) or {query.promql.partition("{")[0]}

    def _excuse(self, page: Page) -> None:
        """What a query fails to give is the service's problem, and not that of a thousand hosts."""
        holes = page.holes if len(self._registry.entities) > 1 else page.refused
        self._intake.unread = {name for hole in holes for name in self._metrics_of(hole.query)}
        if holes and (page.refused or page.arrivals):
            is_partial = any(hole.is_partly_filled for hole in holes)
            ends = min(hole.first for hole in holes), max(hole.last for hole in holes)
            self._intake.silence.excuse(None if is_partial else self._intake.unread, *map(self._source.time_of, ends))

    def _store(self, page: Page) -> None:
        registry, silence = self._registry, self._intake.silence
        self._excuse(page)
        arrivals, gaps = self._new_rows(self._watched(page))
        # Where all queries were empty, the entities' gaps say the same.
        empty = collections.Counter(hole[1:3] for hole in page.holes if not hole.error)
        gaps += [Gap.of_hole(hole) for hole in page.holes if hole.error or empty[hole[1:3]] < len(self._source.queries)]
        if self.cursor is not None and gaps:
            with registry.changing():
                self._health.lose_steps(change_gaps(self._source, registry.database, gaps))
        if arrivals:
            silence.note_fleet(np.concatenate([arrival.seconds for arrival in arrivals]), self._source.step)
        # Entities of one model are scored together.
        arrivals.sort(key=lambda one: ((entity := registry.entities.get(one.entity)) and entity.model) or "")
        for start in range(0, len(arrivals), _ENTITIES_AT_ONCE):
            with registry.changing():
                self._intake.take(arrivals[start : start + _ENTITIES_AT_ONCE])
        with registry.changing():
            if gaps := self._gaps_in_channels():
                self._health.lose_steps(change_gaps(self._source, registry.database, gaps))
            silence.expect_given_fleet(self._source.time_of(page.first))
            registry.database.set_note("cursor", page.last)
            registry.database.set_note(
                "metrics", {one.title: sorted(names) for one, names in self._queries.metrics.items()}
            )
        self.cursor, self._tries = page.last, 0
        self._passed_over = {hole.query for hole in page.refused if hole.last == page.last}

    def _report(self, page: Page) -> None:
        """How each query stands at the page's last step."""
        at_end, now = {hole.query: hole for hole in page.holes if hole.last == page.last}, time.time()
        self._failing_since = {
            query: self._failing_since.get(query, now) for query, hole in at_end.items() if hole.error
        }
        self._empty_since = {
            query: min(hole.first, self._empty_since.get(query, hole.first))
            for query, hole in at_end.items()
            if not hole.error
        }
        self._queries.asker.takes_partial = {
            query for query, since in self._failing_since.items() if now - since >= _WHOLE_ONLY_SECONDS
        }
        for query in self._source.queries:
            problem, shown = at_end[query].error if query in at_end else None, repr(brief(query.promql))
            if query in self._empty_since and query not in self._queries.metrics:
                problem = InputError(f"no series so far from {shown}. Check the query.")
            elif page.last - self._empty_since.get(query, page.last) + 1 >= _QUIET_STEPS:
                advice = "Check that its targets are scraped, and that the metric still has that name."
                problem = InputError(f"{shown} has stopped giving series. {advice}")
            self._health.report(of_query(query.title), problem)
        has_failed = len(self._failing_since) == len(self._source.queries) and not page.arrivals
        self._health.report(PROMETHEUS, has_failed and next(iter(at_end.values())).error)

    def _to_store(self, page: Page, newest: int) -> Page | None:
        """As much of the page as there is no reason to wait for."""
        source = self._source
        if fresh := [hole.first for hole in page.refused if hole.query not in self._passed_over]:
            if min(fresh) > page.first:
                page = page.until(min(fresh) - 1, source)
            elif self._tries < _HELD_TRIES or newest < page.first + _HELD_STEPS:
                return None
        if page.arrivals:  # rows may still come for the steps after the last
            return page.until(source.step_at(max(arrival.seconds[-1] for arrival in page.arrivals)), source)
        if self.cursor is None:
            return page
        return page if page.last < newest and self._queries.page(newest, newest).arrivals else None

    def _wait(self) -> None:
        self._tries += 1
        pause = min(_RETRY_SECONDS * (1 + self._tries // 20), _LONGEST_RETRY_SECONDS, self._source.step)
        self._retry_at = time.monotonic() + pause

    def _read(self, newest: int) -> tuple[Page, Page | None]:
        if self.has_changed:
            source_change.follow(self._source, self._registry, self._health)
            self.cursor, self.has_changed = self._registry.database.note("cursor"), False
            self._intake.note_changed_queries()
        if self.cursor is not None and (too_old := newest - self._source.history_steps - self.cursor) > 0:
            self._health.lose_steps(too_old)
            self.cursor += too_old
        last = self._begin(newest) if self.cursor is None else self.cursor
        page = self._queries.page(last + 1, max(newest, last + 1))
        return page, self._to_store(page, newest)

    def work(self) -> bool:
        """Take one page if any is due, and say whether one was."""
        source, started, silence = self._source, time.monotonic(), self._intake.silence
        newest = source.newest_step(time.time())
        if started < self._retry_at or (self.cursor is not None and self.cursor >= newest and not self.has_changed):
            return False
        try:
            read, page = self._read(newest)
        except InputError as error:
            if (self.cursor is None or self.has_changed) and not isinstance(error, Unavailable):
                raise  # it has never worked, so the user is there to mend it
            self._health.fail(PROMETHEUS, error)
            self._blind_until = time.time()
            self._wait()
            return False
        self._report(read)
        for hole in page.refused[:1] if page else ():
            self._health.notice(f"Some steps are passed over for now, because {hole.error}")
        if page is None:
            # With a single entity, nothing tells its silence from the store's.
            if len(self._registry.entities) == 1 and not (read.refused or read.arrivals):
                silence.check_at_step(source.time_of(newest), self._blind_until)
            else:
                self._blind_until = time.time()
            self._wait()
            return False
        self._store(page)
        if read.last >= newest:
            silence.check_at_step(source.time_of(page.last), self._blind_until)
        return_freed_memory()
        self._health.step_seconds = time.monotonic() - started
        return True
