"""Reads steps from Prometheus a page at a time, as each entity's rows."""

import collections
import itertools
import re
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mtad_jax.errors import InputError, require
from mtad_jax.service.arrivals import Arrival
from mtad_jax.service.config import Query, Source
from mtad_jax.service.naming import entity_name, series_key
from mtad_jax.service.prometheus.connections import Connection, TooSlow, Unavailable, brief
from mtad_jax.support.progress import log

_MOST_STEPS, _FIRST_STEPS = 10_000, 10
_POINTS_A_PAGE = 300_000  # as Python's objects they take about 50 MB
_TIMEOUT_SECONDS, _LONGEST_GET = 130, 1500
_PAUSES = (0.5, 1, 2, 4, 8, 15)
_TOO_LARGE = re.compile(r"too many samples|maximum resolution|too many points|exceeds the limit|maxPointsPer", re.I)
_MOST_WARNINGS, _MOST_REFUSALS = 20, 40


class Page(NamedTuple):
    first: int
    last: int
    arrivals: list[Arrival]


class _TooLarge(InputError):
    pass


class _Unanswerable(InputError):
    """The query is well formed, and fails on these steps' data."""


class RangeQueries:
    """Once queries `have_worked`, what one can't give is a gap with a warning, so that it can't hold up the rest."""

    def __init__(
        self, source: Source, on_warning: Callable[[str], None] | None = None, have_worked: bool = False
    ) -> None:
        self._source, self._connection = source, Connection(source.server, _TIMEOUT_SECONDS)
        self._on_warning, self._warned = on_warning or (lambda text: None), set[str]()
        self._most_steps, self._most_series, self._empty_pages = _MOST_STEPS, 0, 0
        self.have_worked, self.fruitful = have_worked, set[Query]()
        self.refusal: str | None = None  # of some steps of the last page

    @property
    def steps_a_page(self) -> int:
        """Small until the number of series is known."""
        unknown = _FIRST_STEPS * 4 ** min(self._empty_pages, 5)
        return max(min(_POINTS_A_PAGE // self._most_series if self._most_series else unknown, self._most_steps), 1)

    def _warn(self, text: str) -> None:
        self._on_warning(text)
        if text not in self._warned and len(self._warned) < _MOST_WARNINGS:
            self._warned.add(text)
            log.warning("%s", text)

    def _ask(self, query: Query, first: int, last: int) -> list[dict[str, Any]]:
        source, connection = self._source, self._connection
        times = {"start": source.time_of(first), "end": source.time_of(last), "step": source.step}
        fields = {"query": query.promql} | {name: f"{value:.3f}".removesuffix(".000") for name, value in times.items()}
        method, place = ("GET", "params") if len(query.promql) < _LONGEST_GET else ("POST", "data")
        answer = connection.send(method, "/api/v1/query_range", **{place: fields})
        try:
            content = answer.json()
            if answer.is_success and content["status"] == "success":
                for warning in content.get("warnings") or ():
                    self._warn(f"Prometheus warns of {brief(query.promql)!r}: {brief(warning)}")
                return list(content["data"]["result"] or ())
        except (ValueError, KeyError, TypeError):
            if answer.is_success:
                advice = "Check the address, and whether a proxy in front of it wants a login."
                raise Unavailable(f"{connection.title} didn't answer as Prometheus does. {advice}") from None
        complaint = connection.complaint(answer)
        kind = _TooLarge if _TOO_LARGE.search(complaint) else _Unanswerable if answer.status_code == 422 else InputError
        raise kind(f"Prometheus refused {brief(query.promql)!r}{complaint}. Mend the query.")

    def _object(self, problem: str) -> None:
        require(self.have_worked, problem)
        self._warn(problem)

    def _ask_around_refusals(self, query: Query, first: int, last: int) -> list[dict[str, Any]]:
        """A join fails for good on the steps in which a label changed. Halving finds the steps around them."""
        ranges, answers, refusals = collections.deque([(first, last)]), [], []
        while ranges:
            start, end = ranges.popleft()
            try:
                answers.append(self._ask(query, start, end))
            except _Unanswerable as error:
                refusals.append(str(error))
                if start < end and len(refusals) < _MOST_REFUSALS:
                    ranges += [(start, (start + end) // 2), ((start + end) // 2 + 1, end)]
        if not refusals:
            return answers[0]
        require(answers or self.have_worked, refusals[-1])
        self.refusal = refusals[-1]
        self._warn(f"some steps are left out, because {refusals[-1]}")
        joined: dict[str, dict[str, Any]] = {}
        for series in itertools.chain(*answers):
            whole = joined.setdefault(
                repr(sorted(series["metric"].items())), {"metric": series["metric"], "values": []}
            )
            whole["values"] += series.get("values", ())
        return list(joined.values())

    def _series(self, query: Query, first: int, last: int) -> Iterator[tuple[tuple[str, ...], str, np.ndarray]]:
        """Each series' `--by` values, key and readings. Those are NaN if absent, and infinite if no number."""
        by, step, shown = self._source.by, self._source.step, repr(brief(query.promql))
        found, unplaced = self._ask_around_refusals(query, first, last), 0
        for series in found:
            try:
                labels, readings = series["metric"], np.full(last - first + 1, np.nan)
                if "values" not in series and "histograms" in series:
                    self._object(f"{shown} gives native histograms. Wrap it in histogram_quantile or the like.")
                    continue
                times, values = np.array(series["values"], float).reshape(-1, 2).T
                rows = np.rint(times / step).astype(int) - first
                inside = (rows >= 0) & (rows < len(readings))
                readings[rows[inside]] = np.where(np.isfinite(values), values, np.inf)[inside]
                owner, key = tuple(str(labels.get(label, "")) for label in by), series_key(query, labels, by)
            except InputError:
                raise
            except (ValueError, KeyError, TypeError, AttributeError):
                raise Unavailable(f"{self._connection.title} sent a series that can't be read. Check it.") from None
            if by and not any(owner):
                unplaced += 1
            else:
                self.fruitful.add(query)
                yield owner, key, readings
        if unplaced:
            label = ",".join(by)
            advice = f"Keep it, as in sum by ({label}) (...), or pass another --by. --by '' makes one entity of all."
            if query in self.fruitful:
                self._warn(f"some series of {shown} lack the label {label}, and are left out.")
            else:
                self._object(f"{shown} gives series without the label {label}. {advice}")

    def _page(self, first: int, last: int) -> Page:
        by_owner: dict[tuple[str, ...], dict[str, np.ndarray]] = collections.defaultdict(dict)
        self.refusal = None
        for query in self._source.queries:
            for owner, key, readings in self._series(query, first, last):
                if by_owner[owner].setdefault(key, readings) is not readings:
                    shown = repr(brief(query.promql))
                    self._object(f"{shown} gives a series that another query gives. Name each, as NAME=PROMQL.")
        self._most_series = max(self._most_series, sum(map(len, by_owner.values())))
        self._empty_pages += not by_owner
        self.have_worked, seconds, arrivals = (
            self.have_worked or bool(by_owner),
            self._source.time_of(np.arange(first, last + 1)),
            [],
        )
        for owner, series in sorted(by_owner.items()):
            keys = tuple(sorted(series))
            values = np.stack([series[key] for key in keys], axis=1)
            present = ~np.isnan(values).all(1)
            values[np.isinf(values)] = np.nan
            labels = {label: value for label, value in zip(self._source.by, owner, strict=True) if value}
            if present.any():
                arrivals.append(Arrival(entity_name(owner), labels, keys, values[present], seconds[present]))
        return Page(first, last, arrivals)

    def page(self, first: int, last: int, backwards: bool = False) -> Page:
        """The first page of those steps, or the last."""
        while True:
            steps = min(self.steps_a_page, last - first + 1)
            try:
                page = self._page(last - steps + 1, last) if backwards else self._page(first, first + steps - 1)
            except (_TooLarge, TooSlow) as error:
                self._most_steps = max(steps // 2, 1)
                if steps == 1 or isinstance(error, TooSlow):
                    raise
            else:
                self._most_steps = min(self._most_steps + 1 + self._most_steps // 20, _MOST_STEPS)
                return page

    def _page_with_patience(self, first: int, last: int) -> Page:
        for attempt, pause in enumerate(_PAUSES):
            try:
                return self.page(first, last, backwards=True)
            except Unavailable:
                if attempt >= 3 and not (self.have_worked or self._empty_pages):  # the address is probably wrong
                    raise
                time.sleep(pause)
        return self.page(first, last, backwards=True)

    def back_from(self, last: int, steps: int) -> Iterator[Page]:
        """Newest first, because the present tells how many series to expect, and the far past may be empty."""
        first = max(last - steps + 1, 0)
        while last >= first:
            yield (page := self._page_with_patience(first, last))
            last = page.first - 1
