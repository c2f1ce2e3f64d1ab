"""Asks Prometheus for one query's steps, and finds out which of them it can't give."""

import collections
import re
import time
from collections.abc import Callable
from typing import NamedTuple

from mtad_jax.errors import InputError
from mtad_jax.service.config import Query, Source
from mtad_jax.service.prometheus.connections import Connection, ServerFault, TooSlow, Unavailable, brief
from mtad_jax.service.prometheus.matrices import Matrix, read_matrix
from mtad_jax.service.prometheus.narrowing import Selection

_TIMEOUT_SECONDS, _LONGEST_GET = 130, 1500
_TOO_LARGE = re.compile(
    r"too many samples|maximum resolution|too many points|exceeds the limit|maxPointsPer|maxSamplesPer", re.I
)
# How Thanos, and Prometheus with remote read, warn that a store didn't answer.
_PARTIAL = re.compile(
    r"partial|unavailable|rpc error|StoreAPI|(receive|fetch) series|connection refused|deadline exceeded|remote.?read",
    re.I,
)
_MOST_REFUSALS = 40
_SLOW_SECONDS, _REST = 10, 5  # a query that takes so long to fail isn't asked again for so many times as long


class Refusal(NamedTuple):
    error: InputError
    is_too_large: bool = False
    is_malformed: bool = False


class Hole(NamedTuple):
    """Steps, with both ends, for which a query gave nothing. It has no `error` if the answer was merely empty."""

    query: Query
    first: int
    last: int
    error: InputError | None = None
    is_partly_filled: bool = False


class Asker:
    """Raises InputError if the server can't be reached, or refuses the login. What fails otherwise is a `Hole`."""

    def __init__(self, source: Source, warn: Callable[[str], None], selection: Selection | None) -> None:
        self._source, self._warn, self._selection = source, warn, selection
        self.connection = Connection(source.server, _TIMEOUT_SECONDS)
        self.takes_partial = set[Query]()  # these queries' holes hold what the stores that are up can give
        self.too_large: int | None = None  # the fewest steps that were too many, where fewer weren't
        self._not_narrowed, self._resting = set[Query](), dict[Query, tuple[float, Refusal]]()

    def _send(self, promql: str, shown: str, first: int, last: int, in_part: bool) -> Matrix | Refusal:
        source, connection = self._source, self.connection
        times = {"start": source.time_of(first), "end": source.time_of(last), "step": source.step}
        fields = {"query": promql} | {name: f"{value:.3f}".removesuffix(".000") for name, value in times.items()}
        # The first is Thanos's. The others are VictoriaMetrics's, whose cache would hide rows that came late.
        fields |= {"partial_response": str(in_part).lower(), "deny_partial_response": str(1 - in_part), "nocache": "1"}
        method, place = ("GET", "params") if len(promql) < _LONGEST_GET else ("POST", "data")
        try:
            answer = connection.send(method, "/api/v1/query_range", **{place: fields})
        except (ServerFault, TooSlow) as error:
            return Refusal(error.with_traceback(None), isinstance(error, TooSlow))
        if not answer.is_success:
            complaint = connection.complaint(answer)
            advice = "Mend the query" + ", unless a store behind it is down" * (answer.status_code == 422)
            refusal = InputError(f"Prometheus refused {shown}{complaint}. {advice}.")
            is_too_large = bool(_TOO_LARGE.search(complaint))
            return Refusal(refusal, is_too_large, answer.status_code == 400 and not is_too_large)
        try:
            content = (matrix := read_matrix(answer.content)).content
            if content["status"] != "success":
                raise ValueError(content["status"])
            matrix, warnings = matrix._replace(content=content["data"]["result"] or []), content.get("warnings") or ()
        except (ValueError, KeyError, TypeError):
            advice = "Check the address, and whether a proxy in front of it wants a login."
            raise Unavailable(f"{connection.title} didn't answer as Prometheus does. {advice}") from None
        causes = [f": {brief(warning).rstrip('.')}" for warning in warnings if _PARTIAL.search(str(warning))]
        if (causes or content.get("isPartial")) and not in_part:
            return Refusal(
                Unavailable(f"Prometheus answered {shown} only in part{''.join(causes[:1])}. Check its stores.")
            )
        for warning in warnings:
            self._warn(f"Prometheus warns of {shown}: {brief(warning)}")
        return matrix

    def _ask(self, query: Query, first: int, last: int, in_part: bool = False) -> Matrix | Refusal:
        started, given = time.monotonic(), (repr(brief(query.promql)), first, last, in_part)
        if query in self._resting and started < self._resting[query][0]:
            return self._resting[query][1]
        selection = None if query in self._not_narrowed else self._selection
        answer = self._send(selection.applied_to(query.promql) if selection else query.promql, *given)
        if selection and isinstance(answer, Refusal) and answer.is_malformed:  # as for a query that gives a scalar
            self._not_narrowed.add(query)
            answer = self._send(query.promql, *given)
        if isinstance(answer, Refusal) and first == last and (seconds := time.monotonic() - started) > _SLOW_SECONDS:
            self._resting[query] = started + _REST * seconds, answer
        return answer

    def answers(self, query: Query, first: int, last: int) -> tuple[list[Matrix], list[Hole]]:
        """A range that fails is halved, unless the steps at both its ends fail too."""
        ranges, matrices, holes, refusals = collections.deque([(first, last)]), list[Matrix](), list[Hole](), 0
        alone = dict[int, bool]()

        def fails(step: int) -> bool:
            if step not in alone:
                alone[step] = isinstance(self._ask(query, step, step), Refusal)
            return alone[step]

        while ranges:
            start, end = ranges.popleft()
            if isinstance(answer := self._ask(query, start, end), Matrix):
                matrices.append(answer)
                continue
            refusals += not answer.is_too_large
            if start == end or refusals > _MOST_REFUSALS or (fails(start) and fails(end)):
                part = self._ask(query, start, end, in_part=True) if query in self.takes_partial else None
                matrices += [part] if isinstance(part, Matrix) else []
                holes.append(Hole(query, start, end, answer.error, isinstance(part, Matrix)))
                continue
            ranges += [(start, (start + end) // 2), ((start + end) // 2 + 1, end)]
            if answer.is_too_large:
                self.too_large = min(end - start + 1, self.too_large or last - first + 1)
        return matrices, holes
