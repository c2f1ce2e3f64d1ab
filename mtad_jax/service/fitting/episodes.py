"""Finds in past events the changes that have become normal: those that lasted, and those that keep coming back."""

import collections
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mtad_jax.online.events import ANOMALY
from mtad_jax.pipeline.expectation.weekly import KINDS_OF_DAY
from mtad_jax.report.incidents import blame_alike, main_channels
from mtad_jax.service.store.records import NEW_NORMAL, REAL, StoredEvent
from mtad_jax.support.clocks import DAY, HOUR

_LEAST_SHARE = 0.05  # of the blame, or half of an even share if that is less
_SAME_TIME = HOUR / 2


@dataclass
class Episode:
    """Events that follow each other closely, and blame the same channels. A weak change alerts on and off."""

    events: list[StoredEvent] = field(default_factory=list)
    blame: collections.Counter[str] = field(default_factory=collections.Counter)
    last: float = 0.0

    def add(self, event: StoredEvent) -> None:
        self.events.append(event)
        self.blame.update(_blame(event))
        self.last = max(self.last, event.end_time)

    @property
    def start(self) -> float:
        return self.events[0].start_time

    @property
    def leading(self) -> str:
        return main_channels(self.blame)[0]

    def has(self, verdict: str) -> bool:
        return any(event.verdict == verdict for event in self.events)

    def channels(self, columns: Sequence[str]) -> list[int]:
        least = min(_LEAST_SHARE, 0.5 / len(columns)) * self.blame.total()
        return [index for index, name in enumerate(columns) if self.blame[name] >= least]


def _blame(event: StoredEvent) -> dict[str, float]:
    tally = event.tally if event.kind == ANOMALY else dict.fromkeys(event.tally, 1.0)
    return {name: part for name, part in tally.items() if name and part > 0}


def find_episodes(events: Sequence[StoredEvent], gap: Callable[[str], float]) -> list[Episode]:
    """`gap` gives, for a leading channel, the seconds that may part two events."""
    found, ongoing = list[Episode](), list[Episode]()
    for event in sorted(events, key=lambda event: event.start_time):
        if (event.kind == ANOMALY or (event.kind, event.verdict) == ("drift", NEW_NORMAL)) and (blame := _blame(event)):
            ongoing = [one for one in ongoing if event.start_time - one.last <= gap(one.leading)]
            alike = (one for one in ongoing if blame_alike(main_channels(one.blame), main_channels(blame)))
            if not (episode := next(alike, None)):
                found.append(episode := Episode())
                ongoing.append(episode)
            episode.add(event)
    return found


class Routine(NamedTuple):
    """Episodes at one time of day, on day after day of the `kinds` that a row of `KINDS_OF_DAY` makes alike."""

    episodes: list[Episode]
    kinds: np.ndarray

    @property
    def start(self) -> float:
        return self.episodes[0].start


def _chain(
    first: Episode, later: Sequence[Episode], kinds: np.ndarray, clock: Callable[[float], float]
) -> list[Episode]:
    chain, began = [first], clock(first.start)
    day, kind = 0, kinds[int(began // DAY) % 7]
    for episode in later:
        due = day + next(days for days in range(1, 8) if kinds[(int(began // DAY) + day + days) % 7] == kind)
        if (offset := clock(episode.start) - began - due * DAY) > _SAME_TIME:
            break
        if offset >= -_SAME_TIME:
            chain, day = [*chain, episode], due
    return chain


def find_routines(
    episodes: Sequence[Episode], clock: Callable[[float], float], least_days: int, patience: Callable[[str], float]
) -> Iterator[Routine]:
    """As `new_pattern` accepts them: on so many days, and for a day more than the patience. Real ones never count."""
    by_channel = collections.defaultdict[tuple[str, str | None], list[Episode]](list)
    for episode in episodes:
        if not episode.has(REAL) and episode.last - episode.start < DAY:
            by_channel[episode.leading, episode.events[0].direction].append(episode)
    for (channel, _), alike in by_channel.items():
        while alike:
            first, *alike = alike
            chains = (Routine(_chain(first, alike, kinds, clock), kinds) for kinds in KINDS_OF_DAY)
            routine = max(chains, key=lambda routine: len(routine.episodes))
            span = routine.episodes[-1].start - first.start + _SAME_TIME
            if len(routine.episodes) >= least_days and span >= patience(channel) + DAY:
                alike = [episode for episode in alike if all(episode is not other for other in routine.episodes)]
                yield routine
