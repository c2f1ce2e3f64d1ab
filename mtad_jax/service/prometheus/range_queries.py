"""Reads steps from Prometheus a page at a time, as each entity's rows."""

import collections
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mtad_jax.errors import require
from mtad_jax.service.arrivals import Arrival
from mtad_jax.service.config import Query, Source
from mtad_jax.service.naming import entity_name, metric_name, series_key
from mtad_jax.service.prometheus.asking import Asker, Hole
from mtad_jax.service.prometheus.connections import Unavailable, brief
from mtad_jax.service.prometheus.matrices import Matrix
from mtad_jax.service.prometheus.narrowing import Selection
from mtad_jax.support.progress import log
from mtad_jax.support.spans import runs

_MOST_STEPS, _FIRST_STEPS = 10_000, 10
_POINTS_A_PAGE, POINTS_FOR_HISTORY = 300_000, 1_500_000  # each takes about 100 bytes while it is read
_PAUSES = (0.5, 1, 2, 4, 8, 15)
_MOST_WARNINGS = 20

_Labels = dict[str, str]


class Page(NamedTuple):
    first: int
    last: int
    arrivals: list[Arrival]
    holes: list[Hole]

    @property
    def refused(self) -> list[Hole]:
        return [hole for hole in self.holes if hole.error]

    def until(self, last: int, source: Source) -> "Page":
        """Without the steps after that one."""
        kept = (arrival.only(arrival.seconds <= source.time_of(last)) for arrival in self.arrivals)
        holes = [hole._replace(last=min(hole.last, last)) for hole in self.holes if hole.first <= last]
        return Page(self.first, last, [arrival for arrival in kept if len(arrival.seconds)], holes)


class RangeQueries:
    """Once queries `have_worked`, the steps that one can't give are a page's holes. Until then they are an error."""

    def __init__(
        self,
        source: Source,
        on_warning: Callable[[str], None] | None = None,
        have_worked: bool = False,
        selection: Selection | None = None,
        points: int = _POINTS_A_PAGE,
    ) -> None:
        self._source, self.asker, self._points = source, Asker(source, self._warn, selection), points
        self._on_warning, self._warned = on_warning or (lambda text: None), set[str]()
        self._most_steps, self._most_series, self._empty_pages = _MOST_STEPS, 0, 0
        self.have_worked = have_worked
        self.metrics: dict[Query, set[str]] = {}  # the names that each has given series under

    @property
    def steps_a_page(self) -> int:
        """Small until the number of series is known."""
        unknown = _FIRST_STEPS * 4 ** min(self._empty_pages, 5)
        return max(min(self._points // self._most_series if self._most_series else unknown, self._most_steps), 1)

    def _warn(self, text: str) -> None:
        self._on_warning(text)
        if text not in self._warned and len(self._warned) < _MOST_WARNINGS:
            self._warned.add(text)
            log.warning("%s", text)

    def _object(self, problem: str) -> None:
        require(self.have_worked, problem)
        self._warn(problem)

    def _joined(self, matrices: list[Matrix], first: int, last: int) -> tuple[list[_Labels], np.ndarray]:
        """Each series' labels, and the (series, step) readings. Those are NaN if absent, and infinite if no number."""
        numbers: dict[tuple, int] = {}
        try:
            owners = [
                np.repeat(
                    [numbers.setdefault(tuple(sorted(one["metric"].items())), len(numbers)) for one in matrix.content],
                    [one.get("values", 0) for one in matrix.content],
                )
                for matrix in matrices
                if matrix.content
            ]
            readings = np.full((len(numbers), last - first + 1), np.nan)
            for owner, (_, seconds, values) in zip(owners, (one for one in matrices if one.content), strict=True):
                steps = np.rint(seconds / self._source.step).astype(int) - first
                inside = (steps >= 0) & (steps <= last - first)
                readings[owner[inside], steps[inside]] = np.where(np.isfinite(values), values, np.inf)[inside]
        except (ValueError, KeyError, TypeError, AttributeError, IndexError):
            raise Unavailable(f"{self.asker.connection.title} sent a series that can't be read. Check it.") from None
        return [*map(dict, numbers)], readings

    def _series(self, query: Query, first: int, last: int) -> tuple[list[_Labels], np.ndarray, list[Hole]]:
        """Those that belong to an entity, and the steps in which there is none."""
        by, shown = self._source.by, repr(brief(query.promql))
        matrices, holes = self.asker.answers(query, first, last)
        if not (matrices or self.have_worked) and (error := holes[0].error):
            raise error
        series, readings = self._joined(matrices, first, last)
        if any("values" not in one for matrix in matrices for one in matrix.content):
            self._object(f"{shown} gives native histograms. Wrap it in histogram_quantile or the like.")
        placed = [index for index, labels in enumerate(series) if not by or any(map(labels.get, by))]
        if placed:
            self.metrics.setdefault(query, set()).update(metric_name(query, series[index]) for index in placed)
        if len(placed) < len(series):
            label, series, readings = ",".join(by), [series[index] for index in placed], readings[placed]
            advice = f"Keep it, as in sum by ({label}) (...), or pass another --by. --by '' makes one entity of all."
            if query in self.metrics:
                self._warn(f"some series of {shown} lack the label {label}, and are left out.")
            else:
                self._object(f"{shown} gives series without the label {label}. {advice}")
        is_empty = np.isnan(readings).all(0)
        for hole in holes:
            is_empty[hole.first - first : hole.last - first + 1] = False
        holes += [Hole(query, first + start, first + stop - 1) for start, stop in runs(is_empty).tolist()]
        return series, readings, holes

    def _page(self, first: int, last: int) -> Page:
        source, hidden = self._source, (*self._source.by, *self._source.share_by)
        by_owner: dict[tuple[str, ...], dict[str, np.ndarray]] = collections.defaultdict(dict)
        groups, holes = dict[tuple[str, ...], _Labels](), list[Hole]()
        for query in source.queries:
            series, table, more_holes = self._series(query, first, last)
            holes += more_holes
            for labels, readings in zip(series, table, strict=True):
                owner = tuple([str(labels.get(label, "")) for label in source.by])
                if source.share_by:
                    groups[owner] = {name: labels[name] for name in source.share_by if name in labels} | groups.get(
                        owner, {}
                    )
                if (known := by_owner[owner].setdefault(series_key(query, labels, hidden), readings)) is readings:
                    continue
                if not source.share_by:
                    shown = repr(brief(query.promql))
                    self._object(f"{shown} gives a series that another query gives. Name each, as NAME=PROMQL.")
                np.copyto(known, readings, where=np.isnan(known))  # the entity has moved to another group
        self._most_series = max(self._most_series, sum(map(len, by_owner.values())))
        self._empty_pages += not by_owner
        self.have_worked = self.have_worked or bool(by_owner)
        seconds, arrivals = source.time_of(np.arange(first, last + 1)), []
        for owner, columns in sorted(by_owner.items()):
            keys = tuple(sorted(columns))
            values = np.array([columns[key] for key in keys]).T
            present = ~np.isnan(values).all(1)
            values[np.isinf(values)] = np.nan
            labels = {label: value for label, value in zip(source.by, owner, strict=True) if value}
            if present.any():
                labels |= groups.get(owner, {})
                arrivals.append(Arrival(entity_name(owner), labels, keys, values[present], seconds[present]))
        return Page(first, last, arrivals, holes)

    def page(self, first: int, last: int, backwards: bool = False) -> Page:
        """The first page of those steps, or the last."""
        steps, self.asker.too_large = min(self.steps_a_page, last - first + 1), None
        page = self._page(last - steps + 1, last) if backwards else self._page(first, first + steps - 1)
        if self.asker.too_large and not page.refused:
            self._most_steps = max(self.asker.too_large // 2, 1)
        else:
            self._most_steps = min(self._most_steps + 1 + self._most_steps // 20, _MOST_STEPS)
        return page

    def _page_with_patience(self, first: int, last: int, takes_holes: bool) -> Page:
        for attempt, pause in enumerate(_PAUSES):
            try:
                if not (page := self.page(first, last, backwards=True)).refused or takes_holes:
                    return page
            except Unavailable:
                if attempt >= 3 and not (self.have_worked or self._empty_pages):  # the address is probably wrong
                    raise
            time.sleep(pause)
        return self.page(first, last, backwards=True)

    def back_from(self, last: int, first: int, waits: bool = True) -> Iterator[Page]:
        """Newest first, because the present tells how many series to expect, and the far past may be empty.

        If it `waits`, the first steps that are refused are asked for again for half a minute.
        """
        while last >= max(first, 0):
            page = self._page_with_patience(max(first, 0), last, takes_holes=not waits)
            for hole in page.refused[:1]:
                self._warn(f"some steps are left out, because {hole.error}")
            yield page
            last, waits = page.first - 1, waits and not page.refused
