"""The rows that a refit starts from: Prometheus's or the store's."""

import collections
import contextlib
import hashlib
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mtad_jax.errors import InputError, require
from mtad_jax.service.arrivals import Arrival, under
from mtad_jax.service.config import ServiceConfig, Source
from mtad_jax.service.naming import group_name
from mtad_jax.service.prometheus.narrowing import Selection
from mtad_jax.service.prometheus.range_queries import POINTS_FOR_HISTORY, RangeQueries
from mtad_jax.service.prometheus.spool import Spool, scratch_folder, spooling
from mtad_jax.service.store.database import Database
from mtad_jax.service.store.records import Entity
from mtad_jax.service.store.row_log import RowLog
from mtad_jax.service.store.schema import HISTORY, MODELS

VALUES_AT_ONCE = 4_000_000
_BLANK_STEPS = 360  # before an entity's first row, after which it is taken to have no earlier ones
_FEWEST_READINGS, _LEAST_SHARE = 10, 0.02
_MOST_REFUSED = 0.1  # of the history, beyond which the present models are the better ones

Say = Callable[..., None]


class Request(NamedTuple):
    """What the service asks of the process that fits."""

    options: Mapping[str, Any]
    now: float
    until: int | None  # the last step to learn from
    entities: Mapping[str, Mapping[str, str]] | None  # with their labels. None is all that Prometheus knows
    is_whole_fleet: bool
    shares_all: bool = False
    insists: bool = False  # the present models won't do, so none is kept for lack of better rows
    takes_holes: bool = False  # however much of the history is refused
    is_full: bool = False  # no further entity will be watched
    tuned: Sequence[str] = ()  # models whose tunings hold until better ones are learnt

    def group_of(self, source: Source | None, labels: Mapping[str, str]) -> str | None:
        return group_name(labels, source.share_by if source else (), self.shares_all)


class History(NamedTuple):
    arrival: Arrival
    dates: np.ndarray
    keys: list[str]  # of Prometheus's series
    left_out: Sequence[tuple[int, int]] = ()  # ranges of rows, without their ends

    def usable(self, place: np.ndarray) -> np.ndarray:
        """Marks the rows to learn from, among those at whose `place` the given ones lie."""
        usable = np.ones(place.max(initial=-1) + 1, bool)
        for start, stop in self.left_out:
            usable[place[start:stop].min() : place[start:stop].max() + 1] = False
        return usable


class Subject(NamedTuple):
    """What gets one model: an entity, or a `group` of them. The members have the same columns."""

    members: list[History]
    group: str | None = None
    has_harmless: bool = False  # rows that an operator called so

    @property
    def columns(self) -> tuple[str, ...]:
        return self.members[0].arrival.columns

    @property
    def size(self) -> int:
        return sum(member.arrival.values.size for member in self.members)

    @property
    def named(self) -> dict[str, str]:
        """As messages to the service name it."""
        return {"entity": self.members[0].arrival.entity} if self.group is None else {"group": self.group}


class Histories(NamedTuple):
    """Each subject's group and entities, and the means to `read` it."""

    listed: list[tuple[str | None, list[str]]]
    read: Callable[[str | None, list[str]], Subject | None]


def _listed(labels: Mapping[str, Mapping[str, str]], group_of: Callable[[Mapping[str, str]], str | None]) -> list:
    groups = collections.defaultdict[str | None, list[str]](list)
    for name, own in labels.items():
        groups[group_of(own)].append(name)
    alone = [(None, [name]) for name in groups.pop(None, ())]
    return [*groups.items(), *alone]


def _some_of(names: list[str], read: Callable[[str], History | None]) -> list[History]:
    """As many as fit in memory. They are in order of age, and these are spread over all ages."""
    members, size = list[History](), 0
    for index in np.argsort(np.arange(len(names)) * 0.618034 % 1).tolist():
        if size < VALUES_AT_ONCE and (member := read(names[-1 - index])):
            members, size = [*members, member], size + member.arrival.values.size
    return members


def _lively(members: list[History]) -> list[History]:
    """Without channels that have hardly begun or have long ended, or that only a few members have."""
    dates = np.concatenate([member.dates for member in members])
    recent, counts, having = (
        np.quantile(dates, 0.75, method="lower"),
        collections.Counter[str](),
        collections.Counter[str](),
    )
    alive = set[str]()
    for member in members:
        known, columns = np.isfinite(member.arrival.values), member.arrival.columns
        counts.update(dict(zip(columns, known.sum(0).tolist(), strict=True)))
        having.update(dict.fromkeys(columns, len(known)))
        alive |= {name for name, has in zip(columns, known[member.dates >= recent].any(0), strict=True) if has}
    least = max(_FEWEST_READINGS, _LEAST_SHARE * len(dates))
    kept = tuple(sorted(name for name in alive if counts[name] >= least and 4 * having[name] >= len(dates)))
    return [
        member._replace(
            arrival=member.arrival._replace(columns=kept, values=under(kept, [member.arrival[2:4]])),
            keys=[key for name, key in zip(member.arrival.columns, member.keys, strict=True) if name in kept],
        )
        for member in members
    ]


def _kept_file(config: ServiceConfig, source: Source) -> Path:
    """A refit then pulls only the steps since the last, and one that failed goes on where it stopped."""
    name = hashlib.sha256(json.dumps([source.identity, source.share_by]).encode()).hexdigest()[:16]
    (folder := config.state / HISTORY).mkdir(exist_ok=True)
    for other in folder.iterdir():
        if not other.name.startswith(name):
            other.unlink()
    return folder / f"{name}.sqlite"


def _pull(spool: Spool, source: Source, request: Request, is_wanted: Callable[[Arrival], bool], say: Say) -> None:
    selection, members = None, list((request.entities or {}).values())
    if not request.is_whole_fleet and request.group_of(source, members[0]) is None:
        selection = Selection.of(source.by, members)
    elif not request.is_whole_fleet:  # a query may lack the group's labels
        selection = Selection.of(source.share_by, [*members, {}])
    queries = RangeQueries(source, lambda text: say(warning=text), True, selection, POINTS_FOR_HISTORY)
    keeps_all, earliest, cause = request.is_whole_fleet and not request.is_full, spool.last, None
    for first, last, was_refused in spool.lacking():
        for page in queries.back_from(last, first, waits=not was_refused):
            spool.add(page, arrivals := [arrival for arrival in page.arrivals if keeps_all or is_wanted(arrival)])
            earliest = min([earliest, *(source.step_at(arrival.seconds[0]) for arrival in arrivals)])
            cause = cause or next((hole.error for hole in page.refused), None)
            say()
            if not request.is_whole_fleet and earliest - page.first > _BLANK_STEPS:
                break
    will_do = request.insists or request.takes_holes or spool.refused_steps <= _MOST_REFUSED * source.history_steps
    require(not cause or (spool.labels and will_do), str(cause))


@contextlib.contextmanager
def from_prometheus(config: ServiceConfig, source: Source, request: Request, say: Say) -> Iterator[Histories]:
    groups = {request.group_of(source, labels) for labels in (request.entities or {}).values()} - {None}

    def is_wanted(name: str, labels: Mapping[str, str]) -> bool:
        return request.entities is None or name in request.entities or request.group_of(source, labels) in groups

    def history_of(name: str) -> History:
        return History(rows := spool.rows(name), rows.seconds, [*spool.latest_series(name).values()])

    def read(group: str | None, names: list[str]) -> Subject | None:
        members = _lively(_some_of(names, history_of))
        is_gone = max(member.dates[-1] for member in members) < source.time_of(spool.last) - config.retire
        return None if is_gone and request.entities is None else Subject(members, group)

    assert request.until is not None
    with scratch_folder(config.state / MODELS) as scratch:
        path = _kept_file(config, source) if request.is_whole_fleet and config.refit else scratch / "spool"
        with spooling(source, path, *source.history_until(request.until)) as spool:
            _pull(spool, source, request, lambda arrival: is_wanted(*arrival[:2]), say)
            # Entities with the same channels come together, so that they can share a folder and a compilation.
            channels = dict[str, list[str]]()
            for name in (name for name, labels in spool.labels.items() if is_wanted(name, labels)):
                try:
                    channels |= {name: found} if (found := [*spool.latest_series(name)]) else {}
                except InputError as error:
                    say(error=str(error), entity=name, later=source.history_steps)
            listed = _listed({name: spool.labels[name] for name in channels}, lambda own: request.group_of(source, own))
            yield Histories(sorted(listed, key=lambda one: (len(found := channels[one[1][0]]), found, one[1])), read)


def from_store(config: ServiceConfig, database: Database, request: Request) -> Histories:
    log, entities = RowLog(database), database.load(Entity, "SELECT * FROM entities ORDER BY name")
    wanted = {one.name: one for one in entities if request.shares_all or one.name in (request.entities or ())}

    def history_of(name: str) -> History | None:
        with database.reading():
            if not (logged := log.as_they_came(wanted[name])):
                return None
        is_timed = ~np.isnan(logged.arrival.seconds)
        recent = (logged.dates >= logged.dates[-1] - config.history) & (is_timed == is_timed[-1])
        return History(logged.arrival.only(recent), logged.dates[recent], [])

    def read(group: str | None, names: list[str]) -> Subject | None:
        members = _some_of(names, history_of)
        alike = [member for member in members if member.arrival.columns == members[0].arrival.columns]
        return Subject(alike, group) if members else None

    return Histories(_listed({name: {} for name in wanted}, lambda labels: request.group_of(None, labels)), read)
