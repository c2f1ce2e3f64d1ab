"""Incidents: events that overlap in time and blame the same channels, in any number of entities."""

import collections
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from mtad_jax.online.events import ANOMALY, EVENT_CHANNELS, SILENT, TOGETHER, Event
from mtad_jax.online.trace import Trace
from mtad_jax.pipeline.fleet import Fleet
from mtad_jax.report.reasons import ALSO_TO_BLAME, alerting_cause, beyond_usual, reason
from mtad_jax.support.clocks import median_step

ROWS_APART = TOGETHER + 2.5  # by which an incident's events may miss each other
_FAR_LONGER = 4
_FAR_OUT = 0.5  # of the usual range's width: a channel that far beyond it is involved, however the score is shared


@dataclass
class Incident:
    """`events` have their entities and times. `blame` sums each one's shares of its main channels."""

    kind: str
    slack: float  # the time that may part two of them
    events: list[Event] = field(default_factory=list)
    blame: collections.Counter[str] = field(default_factory=collections.Counter)
    spans: dict[str, tuple[float, float]] = field(default_factory=dict)  # by entity

    def add(self, event: Event, blame: Mapping[str, float]) -> None:
        self.events.append(event)
        self.blame.update(blame)
        start, end = self.spans.get(event.entity, (event.start_time, event.end_time))
        self.spans[event.entity] = start, max(end, event.end_time)
        vars(self).pop("reach", None)

    @functools.cached_property
    def reach(self) -> float:
        """When it ends, for most of its entities. One that goes on far longer mustn't join it to the next."""
        starts, ends = np.transpose([*self.spans.values()])
        lengths = ends - starts + self.slack
        return float(ends[lengths <= _FAR_LONGER * np.median(lengths)].max()) + self.slack

    @property
    def entities(self) -> list[str]:
        return list(self.spans)

    @property
    def channels(self) -> list[str]:
        return main_channels(self.blame)[:EVENT_CHANNELS]

    @property
    def last(self) -> Event:
        return max(self.events, key=lambda event: event.end_time)

    def reason(self, fleet: Fleet, traces: Mapping[str, Trace]) -> str:
        """That of its worst event."""
        worst = max(self.events, key=lambda event: event.severity or 0)
        text = worst.reason or reason(fleet, traces[worst.entity], worst)
        count = len(self.entities)
        return text if count == 1 else f"{count:,} entities alerted together. On {worst.entity}, {text}"


def main_channels(blame: Mapping[str, float]) -> list[str]:
    ranked = sorted(blame, key=lambda name: -blame[name])
    return [name for name in ranked if blame[name] >= ALSO_TO_BLAME * blame[ranked[0]]]


def _is_far_out(fleet: Fleet, trace: Trace, event: Event, name: str) -> bool:
    rows, channel = slice(event.start, event.end + 1), fleet.channels.index(name)
    return bool(beyond_usual(trace, fleet.entities[trace.model], rows, channel).mean() > _FAR_OUT)


def _cause(fleet: Fleet, trace: Trace | None, event: Event) -> tuple[str, dict[str, float]]:
    """Its kind and its main channels, which are a condition's if that alone raised it."""
    if trace is None or event.kind != ANOMALY:  # a silence, which has no rows
        return event.kind, {}
    if event.severity:
        main = main_channels(event.blame)
        far = [name for name in event.channels if name not in main and _is_far_out(fleet, trace, event, name)]
        return event.kind, {name: event.blame[name] for name in main} | dict.fromkeys(far, event.blame[main[0]])
    cause = alerting_cause(fleet, trace, event) or event
    return cause.kind, dict.fromkeys(cause.channels, 1.0)


def blame_alike(first: Sequence[str], second: Sequence[str]) -> bool:
    """Each one's leading channel is among the other's main ones."""
    return first[0] in second and second[0] in first if first and second else first == second


def find_incidents(
    fleet: Fleet, traces: Mapping[str, Trace], alerts: Sequence[Event], silences: Sequence[Event]
) -> list[Incident]:
    """In the order in which they began. Events that only a few rows part count as overlapping."""
    events = [*alerts, *(silences if SILENT in fleet.settings.threshold.alert_on else ())]
    clocks = {name: traces[name].row_seconds for name in {event.entity for event in events} & traces.keys()}
    steps = {name: 1 if seconds is None else np.nan_to_num(median_step(seconds)) for name, seconds in clocks.items()}
    incidents, ongoing = list[Incident](), list[Incident]()
    for event in sorted(events, key=lambda event: event.start_time):
        kind, blame = _cause(fleet, traces.get(event.entity), event)
        ongoing = [incident for incident in ongoing if incident.reach >= event.start_time]
        alike = (
            found for found in ongoing if found.kind == kind and blame_alike(main_channels(found.blame), list(blame))
        )
        if not (incident := next(alike, None)):
            incidents.append(incident := Incident(kind, ROWS_APART * steps.get(event.entity, 0)))
            ongoing.append(incident)
        incident.add(event, blame)
    return incidents


def written_ends(incident: Incident, traces: Mapping[str, Trace]) -> list[pl.Series]:
    """Its start and its end, as the user wrote them."""
    ends = ((incident.events[0], 0, incident.events[0].start), (incident.last, 1, incident.last.end))
    return [
        event.written_times[side] if event.written_times else traces[event.entity].time_at([row])
        for event, side, row in ends
    ]


def incidents_frame(fleet: Fleet, traces: Mapping[str, Trace], incidents: Sequence[Incident]) -> pl.DataFrame:
    none = next(iter(traces.values())).series.time.clear()
    ends = [written_ends(incident, traces) for incident in incidents]
    times = {
        name: pl.concat(
            [part.to_frame(name) for part in (none, *(pair[side] for pair in ends))], how="vertical_relaxed"
        )[name]
        for side, name in enumerate(("start", "end"))
    }
    cells = [(incident.entities, incident.channels, incident.reason(fleet, traces)) for incident in incidents]
    schema = {"entities": pl.List(pl.String), "channels": pl.List(pl.String), "reason": pl.String()}
    return pl.DataFrame(times | pl.DataFrame(cells, schema, orient="row").to_dict())
