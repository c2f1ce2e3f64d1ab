"""Reads steps from Prometheus a page at a time, as each entity's rows."""

import collections
import re
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mtad_jax.errors import InputError, require
from mtad_jax.service.arrivals import Arrival
from mtad_jax.service.config import Query, Source
from mtad_jax.service.connections import Connection, Unavailable, brief
from mtad_jax.service.naming import entity_name, series_key
from mtad_jax.support.progress import log

LOOKBACK_SECONDS = 300  # for which Prometheus repeats a series' last sample
_MOST_STEPS, _FIRST_STEPS = 10_000, 10
_POINTS_A_PAGE = 300_000  # as Python's objects they take about 50 MB
_TIMEOUT_SECONDS, _LONGEST_GET = 130, 1500
_PAUSES = (0.5, 1, 2, 4, 8, 15)
_TOO_LARGE = re.compile(r"too many samples|maximum resolution|too many points|exceeds the limit|maxPointsPer", re.I)
_MOST_WARNINGS = 20


class Page(NamedTuple):
    first: int
    last: int
    arrivals: list[Arrival]


class _TooLarge(InputError):
    pass


class RangeQueries:
    def __init__(self, source: Source, on_warning: Callable[[str], None] | None = None) -> None:
        self._source, self._connection = source, Connection(source.server, _TIMEOUT_SECONDS)
        self._on_warning, self._warned = on_warning or (lambda text: None), set[str]()
        self._most_steps, self._most_series, self.has_answered = _MOST_STEPS, 0, False
        self._empty_pages = 0
        self.fruitful: set[Query] = set()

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
        kind = _TooLarge if _TOO_LARGE.search(complaint) else InputError
        raise kind(f"Prometheus refused {brief(query.promql)!r}{complaint}. Mend the query.")

    def _series(self, query: Query, first: int, last: int) -> Iterator[tuple[tuple[str, ...], str, np.ndarray]]:
        """Each series' `--by` values, key and readings. Those are NaN if absent, and infinite if no number."""
        by, step, shown = self._source.by, self._source.step, repr(brief(query.promql))
        found, unplaced = self._ask(query, first, last), 0
        for series in found:
            try:
                labels, readings = series["metric"], np.full(last - first + 1, np.nan)
                if "values" not in series and "histograms" in series:
                    raise InputError(f"{shown} gives native histograms. Wrap it in histogram_quantile or the like.")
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
            require(query in self.fruitful, f"{shown} gives series without the label {label}. {advice}")
            self._warn(f"some series of {shown} lack the label {label}, and are left out.")

    def _page(self, first: int, last: int) -> Page:
        by_owner: dict[tuple[str, ...], dict[str, np.ndarray]] = collections.defaultdict(dict)
        for query in self._source.queries:
            for owner, key, readings in self._series(query, first, last):
                clash = f"{brief(query.promql)!r} gives a series that another query gives. Name each, as NAME=PROMQL."
                require(by_owner[owner].setdefault(key, readings) is readings, clash)
        self._most_series = max(self._most_series, sum(map(len, by_owner.values())))
        self._empty_pages += not by_owner
        self.has_answered, seconds, arrivals = True, self._source.time_of(np.arange(first, last + 1)), []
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
                return self._page(last - steps + 1, last) if backwards else self._page(first, first + steps - 1)
            except _TooLarge:
                if steps == 1:
                    raise
                self._most_steps = steps // 2

    def _page_with_patience(self, first: int, last: int) -> Page:
        for attempt, pause in enumerate(_PAUSES):
            try:
                return self.page(first, last, backwards=True)
            except Unavailable as error:
                if attempt >= 3 and not self.has_answered:  # the address is probably wrong
                    raise
                if "timed out" in str(error):
                    self._most_steps = max(self.steps_a_page // 2, 1)
                time.sleep(pause)
        return self.page(first, last, backwards=True)

    def back_from(self, last: int, steps: int) -> Iterator[Page]:
        """Newest first, because the present tells how many series to expect, and the far past may be empty."""
        first = max(last - steps + 1, 0)
        while last >= first:
            yield (page := self._page_with_patience(first, last))
            last = page.first - 1
