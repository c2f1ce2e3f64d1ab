"""Decides what a refit learns from a subject's rows: not its incidents, and all of its accepted changes."""

import functools
from collections.abc import Sequence

import numpy as np

from mtad_jax.online.events import ANOMALY, SILENT, UNKNOWN_ENTITY
from mtad_jax.pipeline.controls.patience import rows_for
from mtad_jax.pipeline.preprocessing.counters import find_counters
from mtad_jax.service.fitting import rebasing
from mtad_jax.service.fitting.episodes import Episode, Routine, find_episodes, find_routines
from mtad_jax.service.fitting.histories import History, Subject
from mtad_jax.service.store.records import HARMLESS, NEW_NORMAL, REAL, StoredEvent
from mtad_jax.settings import Settings
from mtad_jax.support.clocks import DAY, median_step
from mtad_jax.support.spans import runs
from mtad_jax.support.zones import wall_clock

ROWS_BEFORE_ALERT = 5  # a score takes that long to rise
_LASTING, _ON_AND_OFF = 0.8, 0.125  # of the patience: an episode that it ended, and a pause within one
_LONGEST_READ_AGAIN = 150  # rows of an open event. A new model can't take over a longer one's count of the patience


def rows_of(event: StoredEvent, dates: np.ndarray, more_before: int = 0) -> slice:
    inside = np.flatnonzero((dates >= event.start_time) & ((dates <= event.end_time) | (event.closed_at is None)))
    return slice(max(int(inside[0]) - more_before, 0), int(inside[-1]) + 1) if len(inside) else slice(0, 0)


class Preparation:
    """For a subject and its members' events. `history` is the seconds that a refit reads."""

    def __init__(self, subject: Subject, events: Sequence[StoredEvent], settings: Settings, history: float) -> None:
        self._subject, self._events, self._settings, self._history = subject, events, settings, history
        self._members, self._auto = subject.members, settings.auto
        self._seconds = np.concatenate([member.dates for member in self._members])
        longest = max(self._members, key=lambda member: len(member.dates))
        self._interval = float(np.nan_to_num(median_step(longest.dates), nan=1.0))
        self._has_clock = not np.isnan(longest.arrival.seconds[0])
        self._patience_rows = functools.cache(
            lambda name: rows_for(settings, name, np.array(self._interval if self._has_clock else np.nan))
        )
        self._episodes = find_episodes(events, self._pause)
        self._changes = [episode for episode in self._episodes if self._is_accepted(episode)]

    def _patience(self, channel: str) -> float:
        return self._patience_rows(channel) * self._interval

    def _is_accepted(self, episode: Episode) -> bool:
        return episode.has(NEW_NORMAL) or episode.last - episode.start >= _LASTING * self._patience(episode.leading)

    def _pause(self, channel: str) -> float:
        return _ON_AND_OFF * min(self._patience(channel), DAY)

    def is_in_a_long_event(self) -> bool:
        """One that has yet to outlast the patience."""
        now, longest = self._seconds.max(), _LONGEST_READ_AGAIN * self._interval
        return any(
            episode.last - episode.start > longest and now - episode.last <= self._pause(episode.leading)
            for episode in self._episodes
            if not self._is_accepted(episode)
        )

    def is_settling(self) -> bool:
        """Whether a change is so recent that it may yet be undone. Its present model takes both levels as normal."""
        return any(
            self._seconds.max() - change.last
            < min(self._auto.grace * self._patience(change.leading), self._history / 4)
            for change in self._changes
        )

    def _between(self, start: float, last: float) -> np.ndarray:
        return (self._seconds >= start - ROWS_BEFORE_ALERT * self._interval) & (self._seconds <= last)

    def _is_learnt(self, event: StoredEvent, routine: set[int], takes_harmless: bool) -> bool:
        if event.verdict == REAL or event.kind in (SILENT, UNKNOWN_ENTITY):
            return event.kind in (SILENT, UNKNOWN_ENTITY)
        if event.kind != ANOMALY:  # a condition that has outlasted the patience is the new normal
            return event.verdict is not None or event.rows > self._patience_rows(next(iter(event.tally), ""))
        return event.id in routine or (event.verdict == HARMLESS and takes_harmless)

    def _usable(self, routines: Sequence[Routine], takes_harmless: bool) -> np.ndarray:
        routine = {event.id for found in routines for episode in found.episodes for event in episode.events}
        usable = {member.arrival.entity: (np.ones(len(member.dates), bool), member.dates) for member in self._members}
        for event in self._events:
            if event.entity in usable and not self._is_learnt(event, routine, takes_harmless):
                rows, dates = usable[event.entity]
                rows[rows_of(event, dates, ROWS_BEFORE_ALERT)] = False
        return np.concatenate([rows for rows, _ in usable.values()])

    def _learn_change(self, change: Episode, channels: dict[int, rebasing.Channel], usable: np.ndarray) -> None:
        """A long fault that has ended is no change, and its rows after the patience are left out too."""
        during, columns = self._between(change.start, change.last), self._subject.columns
        before = usable & (self._seconds < change.start) & ~during
        usable &= ~during
        for index in change.channels(columns):
            later = [
                other.start for other in self._changes if other.start > change.last and index in other.channels(columns)
            ]
            after = usable & (self._seconds > change.last) & (self._seconds < min(later, default=np.inf))
            if not change.has(REAL) and after.sum() < rebasing.ROWS_FOR_A_GAIN:  # as when a fit couldn't wait
                rebasing.rebase(
                    channels[index], change.start, before, after | (during & (self._seconds >= change.start))
                )
            elif (undone := rebasing.undone_after(channels[index], before, during, after)) is None:
                rebasing.rebase(channels[index], change.start, before, after)
            else:
                usable &= ~self._between(change.start, undone + ROWS_BEFORE_ALERT * self._interval)

    def _learn_routine(self, routine: Routine, channels: dict[int, rebasing.Channel], usable: np.ndarray) -> None:
        first = routine.episodes[0]
        during = np.any([self._between(episode.start, episode.last) for episode in routine.episodes], axis=0)
        is_earlier = (self._seconds < first.start) & ~during
        for index in first.channels(self._subject.columns):
            days = (channels[index].clock // DAY).astype(int) % 7
            is_alike = routine.kinds[days] == routine.kinds[int(self._clock_at(first.start) // DAY) % 7]
            rebasing.repeat_earlier(channels[index], usable & is_earlier, during, is_earlier & is_alike)

    def _clock_at(self, seconds: float) -> float:
        return float(wall_clock(np.array([seconds]), self._settings.data.timezone)[0])

    def _by_member(self, array: np.ndarray) -> list[np.ndarray]:
        return np.split(array, np.cumsum([len(member.dates) for member in self._members])[:-1])

    def _rewritten(self, routines: Sequence[Routine], usable: np.ndarray) -> np.ndarray:
        """All members' values. Counters are rewritten as their rises."""
        values, columns = np.concatenate([member.arrival.values for member in self._members]), self._subject.columns
        episodes = [*self._changes, *(routine.episodes[0] for routine in routines)]
        touched = sorted({index for episode in episodes for index in episode.channels(columns)})
        longest, clock = max(self._by_member(values), key=len), wall_clock(self._seconds, self._settings.data.timezone)
        counters = [touched[index] for index in find_counters(longest[:, touched])] if touched else []
        gaps = np.isnan(values[:, counters])
        for rows in self._by_member(values):
            for index in counters:
                rows[:, index] = rebasing.as_rises(rows[:, index])
        channels = {
            index: rebasing.Channel(values[:, index], self._seconds, clock, self._interval) for index in touched
        }
        lessons: list[Episode | Routine] = [*self._changes, *routines]
        for found in sorted(lessons, key=lambda found: found.start):
            if isinstance(found, Routine):
                self._learn_routine(found, channels, usable)
            else:
                self._learn_change(found, channels, usable)
        for rows in self._by_member(values):
            rows[:, counters] = np.maximum(rows[:, counters], 0).cumsum(0)
        values[:, counters] = np.where(gaps, np.nan, values[:, counters])
        return values

    def subject(self, takes_harmless: bool = True) -> Subject:
        """As it is to be learnt."""
        others = [episode for episode in self._episodes if not self._is_accepted(episode)]
        has_days = self._has_clock and self._settings.data.seasons and self._interval < DAY
        routines = [*find_routines(others, self._clock_at, self._auto.least_cycles, self._patience)] if has_days else []
        usable, members = self._usable(routines, takes_harmless), self._members
        if self._changes or routines:
            by_member = zip(members, self._by_member(self._rewritten(routines, usable)), strict=True)
            members = [member._replace(arrival=member.arrival._replace(values=rows)) for member, rows in by_member]
        by_rows = zip(members, self._by_member(usable), strict=True)
        prepared: list[History] = [member._replace(left_out=runs(~rows).tolist()) for member, rows in by_rows]
        has_harmless = takes_harmless and any(
            (event.kind, event.verdict) == (ANOMALY, HARMLESS) for event in self._events
        )
        return Subject(prepared, self._subject.group, has_harmless)
