"""Asks again for the steps of each gap, and has those that have come scored."""

import dataclasses
import time
from collections.abc import Generator, Iterable

from mtad_jax.errors import InputError
from mtad_jax.service.config import Source
from mtad_jax.service.entity_registry import EntityRegistry
from mtad_jax.service.health import PROMETHEUS, Health
from mtad_jax.service.intake import Intake
from mtad_jax.service.late_rows import ROWS_AFTER, ROWS_BEFORE, score_late
from mtad_jax.service.prometheus.asking import Hole
from mtad_jax.service.prometheus.gaps import Gap, Gaps
from mtad_jax.service.prometheus.narrowing import Selection
from mtad_jax.service.prometheus.range_queries import RangeQueries
from mtad_jax.service.prometheus.spool import scratch_folder, spooling

_LOOK_SECONDS = 1.0


def gaps_of(holes: Iterable[Hole]) -> list[Gap]:
    return [Gap(hole.first, hole.last, hole.query.title, was_refused=hole.error is not None) for hole in holes]


class Backfiller:
    def __init__(self, source: Source, registry: EntityRegistry, intake: Intake, health: Health) -> None:
        self._source, self._registry, self._intake, self._health = source, registry, intake, health
        self._gaps, self._looked_at = Gaps(source, registry.database), 0.0
        self._task: Generator[None, None, None] | None = None

    def _has_come(self, gap: Gap, queries: RangeQueries) -> bool:
        """A few steps stand for all, since most tries find nothing."""
        for step in dict.fromkeys((gap.first, gap.last, (gap.first + gap.last) // 2)):
            page = queries.page(step, step)
            holes = page.refused if gap.was_refused else page.holes
            if gap.query and all(hole.query.title != gap.query for hole in holes):
                return True
            if not {arrival.entity for arrival in page.arrivals}.isdisjoint(gap.entities):
                return True
        return False

    def _settle(self, gap: Gap, done: list[Gap], left: list[Gap]) -> None:
        again = [dataclasses.replace(part, tries=gap.tries + 1, noted_at=gap.noted_at) for part in left]
        with self._registry.changing():
            self._health.lose_steps(self._gaps.change(again, done))

    def _fill(self, gap: Gap) -> Generator[None, None, None]:
        """It pauses after each page and each entity, so that no step waits."""
        source, registry = self._source, self._registry
        entities = [registry.entities[name] for name in gap.entities if name in registry.entities]
        selection = Selection.of(source.by, [entity.labels for entity in entities])
        queries = RangeQueries(source, have_worked=True, selection=selection)
        if not ((entities or gap.query) and self._has_come(gap, queries)):
            self._settle(gap, [gap], [gap] * bool(entities or gap.query))
            return
        first, last = gap.first - ROWS_BEFORE, min(gap.last + ROWS_AFTER, registry.database.note("cursor"))
        holes, reached = list[Hole](), dict.fromkeys((entity.name for entity in entities), gap.first - 1)
        with scratch_folder(registry.config.state) as scratch, spooling(source, scratch / "late", first, last) as spool:
            while first <= last:
                page = queries.page(first, last)
                spool.add(page, (arrival for arrival in page.arrivals if gap.query or arrival.entity in reached))
                holes, first = holes + page.holes, page.last + 1
                yield
            for name in spool.labels:
                arrival, (start, end) = spool.as_they_came(name), map(source.time_of, (gap.first, gap.last))
                with registry.changing():
                    self._health.rows_scored += score_late(registry, self._intake, arrival, start, end)
                if name in reached:
                    reached[name] = source.step_at(
                        arrival.seconds[arrival.seconds <= end].max(initial=start - source.step)
                    )
                yield
        inside = (hole._replace(first=max(hole.first, gap.first), last=min(hole.last, gap.last)) for hole in holes)
        left = gaps_of(hole for hole in inside if hole.first <= hole.last and (hole.error or gap.query))
        left += [Gap(step + 1, gap.last, entities=[name]) for name, step in reached.items() if step < gap.last]
        others = [other for other in self._gaps.within(gap.first, gap.last) if other.query] if gap.query else []
        self._settle(gap, [gap, *others], left)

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
            if not (gap := self._gaps.next_due()):
                self._looked_at = time.monotonic()
                return False
            self._task, self._gap = self._fill(gap), gap
        try:
            next(self._task)
        except StopIteration:
            self._task = None
        except InputError as error:
            self._task = None
            self._health.notice(f"Steps that were passed over are asked for again later: {error}")
            self._settle(self._gap, [self._gap], [self._gap])
        return True
