"""Asks again for the steps of each gap, and has those that have come scored."""

import dataclasses
import math
import time
from collections.abc import Generator, Sequence

import numpy as np

from mtad_jax.errors import InputError
from mtad_jax.service.config import Source
from mtad_jax.service.entity_registry import EntityRegistry
from mtad_jax.service.following.gaps import Gap, change_gaps, next_due
from mtad_jax.service.following.late_rows import ROWS_AFTER, ROWS_BEFORE, score_late
from mtad_jax.service.health import PROMETHEUS, Health
from mtad_jax.service.intake import Intake
from mtad_jax.service.prometheus.asking import Hole
from mtad_jax.service.prometheus.narrowing import Selection
from mtad_jax.service.prometheus.range_queries import RangeQueries
from mtad_jax.service.prometheus.spool import scratch_folder, spooling

_LOOK_SECONDS = 1.0

_Task = Generator[None, None, None]  # it pauses after each page and each entity, so that no step waits


class Backfiller:
    def __init__(self, source: Source, registry: EntityRegistry, intake: Intake, health: Health) -> None:
        self._source, self._registry, self._intake, self._health = source, registry, intake, health
        self._looked_at = -math.inf
        self._task: _Task | None = None

    def _has_come(self, gap: Gap, selection: Selection | None) -> bool:
        """A few steps stand for all, since most tries find nothing."""
        asked = tuple(query for query in self._source.queries if gap.query in (None, query.title))
        queries = RangeQueries(dataclasses.replace(self._source, queries=asked), have_worked=True, selection=selection)
        for step in dict.fromkeys((gap.first, gap.last, (gap.first + gap.last) // 2)):
            page = queries.page(step, step)
            if gap.query is not None and not (page.refused if gap.was_refused else page.holes):
                return True
            ends = (
                gap.entities.get(arrival.entity, (0, 0))
                for arrival in page.arrivals
                if len(gap.seconds_filled(arrival))
            )
            if any(first <= step <= last for first, last in ends):
                return True
        return False

    def _settle(self, gap: Gap, left: Sequence[Gap], others: Sequence[Gap] = ()) -> None:
        again = [dataclasses.replace(part, tries=gap.tries + 1, noted_at=gap.noted_at) for part in left]
        with self._registry.changing():
            self._health.lose_steps(change_gaps(self._source, self._registry.database, again, [gap, *others]))

    def _score(self, gap: Gap, selection: Selection | None) -> _Task:
        source, registry, lacking = self._source, self._registry, dict(gap.entities)
        queries, holes = RangeQueries(source, have_worked=True, selection=selection), list[Hole]()
        first, last = gap.first - ROWS_BEFORE, min(gap.last + ROWS_AFTER, registry.database.note("cursor"))
        with scratch_folder(registry.config.state) as scratch, spooling(source, scratch / "late", first, last) as spool:
            while first <= last:
                page = queries.page(first, last)
                spool.add(page, (arrival for arrival in page.arrivals if gap.query or arrival.entity in lacking))
                holes, first = holes + page.holes, page.last + 1
                yield
            for name in spool.labels:
                arrival, (start, end) = spool.as_they_came(name), lacking.pop(name, (gap.first, gap.last))
                with registry.changing():
                    times = source.time_of(start), source.time_of(end)
                    self._health.rows_scored += score_late(registry, self._intake, arrival, *times)
                absent = np.setdiff1d(np.arange(start, end + 1), np.rint(gap.seconds_filled(arrival) / source.step))
                lacking |= {name: absent[[0, -1]].tolist()} if len(absent) and gap.entities else {}
                yield
        inside = (hole._replace(first=max(hole.first, gap.first), last=min(hole.last, gap.last)) for hole in holes)
        left = [Gap.of_hole(hole) for hole in inside if hole.first <= hole.last and (hole.error or gap.query)]
        # All queries were read for the whole fleet, so that does for the others' gaps too.
        others = [
            Gap(gap.first, gap.last, query.title, was_refused=was_refused)
            for query in (source.queries if gap.query else ())
            for was_refused in (False, True)
        ]
        self._settle(
            gap, left + [Gap.of_entity(name, start, end, gap.channel) for name, (start, end) in lacking.items()], others
        )

    def _fill(self, gap: Gap) -> _Task:
        entities = [self._registry.entities[name] for name in gap.entities if name in self._registry.entities]
        selection = Selection.of(self._source.by, [entity.labels for entity in entities])
        try:
            if not (entities or any(query.title == gap.query for query in self._source.queries)):
                self._settle(gap, [])
            elif self._has_come(gap, selection):
                yield from self._score(gap, selection)
            else:
                self._settle(gap, [gap])
        except InputError as error:
            self._health.notice(f"Steps that were passed over are asked for again later: {error}")
            self._settle(gap, [gap])

    def stop(self) -> None:
        if self._task:
            self._task.close()
        self._task = None

    def work(self) -> bool:
        """Do a little, and say whether there was anything to do."""
        if not self._health.reached.get(PROMETHEUS):
            return False
        if self._task is None:
            if time.monotonic() - self._looked_at < min(_LOOK_SECONDS, self._source.step):
                return False
            if not (gap := next_due(self._registry.database)):
                self._looked_at = time.monotonic()
                return False
            self._task = self._fill(gap)
        try:
            next(self._task)
        except StopIteration:
            self._task = None
        return True
