"""Events: runs of alerts, and of conditions. One tracker follows them through a file, or from tick to tick."""

import dataclasses
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mtad_jax.errors import require
from mtad_jax.support.spans import runs

ANOMALY, SILENT, UNKNOWN_ENTITY = "anomaly", "silent", "unknown-entity"
EVENT_CHANNELS = 5
TOGETHER = 3  # rows, within which channels that freeze or vanish share an event
BETWEEN_LABELS = "\0"
_SHARED_KINDS = ("stuck", "missing")
_LEAST_GAPS = {"drift": 10}  # rows; a noisy channel crosses the line many times


@dataclass
class Event:
    """Rows `start` to `end`, both included. `blame` maps channels to their share of the score, largest first.

    A condition starts where its cause began, which may be before the rows at hand, and shows from the row `raised`.
    """

    start: int
    end: int
    peak: int = 0
    severity: float | None = None
    blame: dict[str, float] = field(default_factory=dict)
    kind: str = ANOMALY
    raised: int = 0
    tally: dict[str, float] = field(default_factory=dict)  # by channel: its score so far, or a condition's last row
    entity: str = ""
    start_time: float = math.nan  # in seconds, or in rows for a table without times
    end_time: float = math.nan
    reason: str = ""
    written_times: Any = None  # only for a silence without rows: its start and end, as the user wrote them

    @property
    def rows(self) -> int:
        return self.end - self.start + 1

    @property
    def channels(self) -> list[str]:
        return list(self.blame)[:EVENT_CHANNELS] if self.kind == ANOMALY else list(self.tally)

    @property
    def shares(self) -> list[float]:
        return list(self.blame.values())[:EVENT_CHANNELS]

    def renumbered(self, start: int, raised: int, end: int) -> "Event":
        """A copy of one channel's condition, at other rows."""
        return dataclasses.replace(self, start=start, raised=raised, end=end, tally=dict.fromkeys(self.tally, end))


def severity(score: np.ndarray, threshold: np.ndarray) -> np.ndarray:
    """The share of the score that lies above the threshold: 0 at the threshold, and 0.5 at twice it."""
    return np.minimum(np.maximum((score - threshold) / np.maximum(score, 1e-30), 0), 1)


def of_conditions(
    lasted: Mapping[str, np.ndarray], columns: Sequence[str], first: np.ndarray, is_real: np.ndarray
) -> Iterator[tuple[int, Event]]:
    """Each run in a column of a block's `conditions`, with its entity. Rows count from each entity's `first`."""
    for kind, rows in lasted.items():
        if not np.count_nonzero(rows):
            continue
        by_column = rows.reshape(*rows.shape[:2], -1)
        for entity, column in np.argwhere(by_column.any(0)).tolist():
            held, offset = by_column[:, entity, column] * is_real[:, entity], int(first[entity])
            spans = np.flatnonzero(held)[:, None] + [0, 1] if kind == SILENT else runs(held)  # each ends a gap
            for raised, stop in (spans + offset).tolist():
                tally = {columns[column]: stop - 1.0} if rows.ndim > 2 else {}
                start = raised + 1 - int(held[raised - offset])
                yield entity, Event(start, stop - 1, kind=kind, raised=raised, tally=tally)


def labels_by_row(conditions: Sequence[Event], rows: int) -> np.ndarray:
    """Each row's `kind:channel` labels, joined."""
    starting, stopping = defaultdict(list), defaultdict(list)
    for rank, event in enumerate(conditions):
        starting[event.raised].append((rank, ":".join([event.kind, *event.tally])))
        stopping[event.end + 1].append(rank)
    labels, current = np.full(rows, "", object), dict[int, str]()
    for start, stop in itertools.pairwise(sorted({*starting, *stopping})):
        current.update(starting[start])
        for rank in stopping[start]:
            del current[rank]
        labels[start:stop] = BETWEEN_LABELS.join(current[rank] for rank in sorted(current))
    return labels


class Tracker:
    """Follows one entity's rows from `first_row` on. `events` begins with those that were open, which it changes."""

    def __init__(self, open_events: Iterable[Event] = (), first_row: int = 0, merge_gap: int = 0) -> None:
        self.events, self._first, self._merge_gap = list(open_events), first_row, merge_gap

    def could_go_on(self, event: Event, row: int) -> bool:
        """Whether a flag at that row, among these, would still belong to the event."""
        return self._first + row <= event.end + 1 + max(self._merge_gap, _LEAST_GAPS.get(event.kind, 0))

    def follow_alerts(
        self, is_anomaly: np.ndarray, severities: np.ndarray, contribution: np.ndarray, channels: Sequence[str]
    ) -> None:
        event = next((event for event in self.events if event.kind == ANOMALY), None)
        for start, stop in runs(is_anomaly, self._merge_gap).tolist():
            if not (event and self.could_go_on(event, start)):
                self.events.append(event := Event(self._first + start, 0))
            peak, event.end = start + int(severities[start:stop].argmax()), self._first + stop - 1
            if event.severity is None or severities[peak] > event.severity:
                event.peak, event.severity = self._first + peak, float(severities[peak])
            for name, part in zip(channels, contribution[start:stop].sum(0, dtype=float).tolist(), strict=False):
                event.tally[name] = event.tally.get(name, 0) + part
            ranked = sorted(event.tally.items(), key=lambda item: -item[1])
            total = max(sum(event.tally.values()), 1e-30)
            event.blame = {name: part / total for name, part in ranked if name}  # "" may stand for many others

    def follow_conditions(self, conditions: Iterable[Event]) -> None:
        """One cause is one event, though its condition may let go in between, or hold in several channels."""
        latest = {(event.kind, name): event for event in self.events for name in [*event.tally] or [""]}
        fresh = []
        for span in conditions:
            run = span.renumbered(*(self._first + row for row in (span.start, span.raised, span.end)))
            event = latest.get(key := (run.kind, next(iter(run.tally), "")))
            if event and run.kind != SILENT and (run.start == event.start or self.could_go_on(event, span.raised)):
                event.end, event.tally = max(event.end, run.end), event.tally | run.tally
            else:
                fresh.append(run)
                latest[key] = run
        earlier = list(self.events)
        for run in sorted(fresh, key=lambda run: (run.kind, run.start, run.end)):
            began_with = itertools.takewhile(lambda event: run.start - event.start <= TOGETHER, reversed(self.events))  # noqa: B023
            for event in (*earlier, *began_with) if run.kind in _SHARED_KINDS else ():
                if event.kind == run.kind and max(abs(event.start - run.start), abs(event.end - run.end)) <= TOGETHER:
                    event.end, event.tally = max(event.end, run.end), event.tally | run.tally
                    break
            else:
                self.events.append(run)


def find_events(
    is_anomaly: np.ndarray,
    severities: np.ndarray,
    contribution: np.ndarray,
    channels: Sequence[str],
    min_duration: int = 1,
    merge_gap: int = 0,
) -> list[Event]:
    """Join alerts that at most `merge_gap` rows separate, then drop events of fewer than `min_duration` rows."""
    require(
        min_duration >= 1 and merge_gap >= 0, "the minimum duration must be 1 or more, and the merge gap 0 or more."
    )
    tracker = Tracker(merge_gap=merge_gap)
    tracker.follow_alerts(is_anomaly, severities, contribution, channels)
    return [event for event in tracker.events if event.rows >= min_duration]
