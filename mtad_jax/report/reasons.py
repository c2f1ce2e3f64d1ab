"""One sentence for each event, in the user's own units."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from mtad_jax.online.events import ANOMALY, Event
from mtad_jax.online.trace import Trace
from mtad_jax.pipeline.conditions.interface import Occurrence
from mtad_jax.pipeline.controls.patience import rows_for
from mtad_jax.pipeline.expectation.terms import terms_of
from mtad_jax.pipeline.fleet import Fitted, Fleet
from mtad_jax.pipeline.registry import module_of
from mtad_jax.support.clocks import duration
from mtad_jax.support.wording import figures, spoken

_OUT_OF_STEP = "was out of step with the other channels"
_WITHIN_RANGE = {
    "relations": _OUT_OF_STEP,
    "limits": _OUT_OF_STEP,
    "neighbours": "moved in a way that training never showed",
    "rhythm": "changed its rhythm",
}
_UNEXPECTED = "moved unexpectedly"
_OUTSIDE = 0.1  # of the usual range's width
ALSO_TO_BLAME = 0.4  # of the first channel's share
_ROWS_AFTER = 50
_CIRCUMSTANCES = {
    "modes": " in this mode",
    "monthly": " on this day",
    "by weekday": " on this weekday",
    "weekly": " at this hour",
    "daily": " at this hour",
    "cyclic": " at this point of its cycle",
    "trend": " on its trend",
}


def beyond_usual(trace: Trace, fitted: Fitted, rows: slice, channel: int, shift: Any = 0) -> np.ndarray:
    """How far each reading lies outside its usual range, in widths of that range. Gaps and the inside give 0."""
    readings, (low, high) = trace.readings[rows, channel] + shift, trace.usual(fitted, rows, channel)
    beyond = np.where(np.isfinite(readings), np.maximum(np.maximum(readings - high, low - readings), 0), 0)
    return beyond / np.maximum(high - low, 0.01 * fitted.scaler.span[channel])


def _leading_evidence(trace: Trace, fitted: Fitted, event: Event) -> str:
    parts, rows = trace.context.parts if trace.context else {}, slice(event.start, event.end + 1)
    step = 1 + len(trace.rows.score) // 500
    usual = fitted.usual_parts(parts) or {name: np.quantile(part[::step], 0.25) for name, part in parts.items()}
    return max(parts, key=lambda name: parts[name][rows].mean() - usual[name], default="")


def _circumstances(fitted: Fitted, channel: int) -> str:
    """What a channel's usual range depends on."""
    if season := fitted.preprocessing.season:
        return (" at this hour" if season.timed else " at this point of its cycle") * (channel in season.channels)
    terms = terms_of(fitted.steps.get("expectation", {}))
    return next((words for term, words in _CIRCUMSTANCES.items() if channel in terms.get(term, ())), "")


def _became_normal(fleet: Fleet, trace: Trace, event: Event, channel: int) -> bool:
    """Whether the event lasted about the patience, and ended though the channel stayed away from training's range."""
    fitted, after = fleet.entities[trace.model], slice(event.end + 1, event.end + 1 + _ROWS_AFTER)
    counts_time = "spread" in fitted.steps or fleet.settings.alerts.patience  # the earlier steps' own is in rows
    interval = fitted.preprocessing.interval if counts_time else np.array(np.nan)
    beyond = beyond_usual(trace, fitted, after, channel, trace.context.accepted[after, channel] if trace.context else 0)
    is_lasting = event.rows >= 0.8 * rows_for(fleet.settings, fleet.channels[channel], interval)
    return bool(is_lasting and len(beyond) and np.median(beyond) > _OUTSIDE)


def how_long(kind: str, rows: int, seconds: float | None, interval: float = 0) -> str:
    """`seconds` run from the first row to the last. An anomaly, or a single row, lasts through its last."""
    if seconds is None:
        return f"{rows:,} row{'s' * (rows > 1)}"
    return duration(max(seconds, 0) + interval * (kind == ANOMALY or rows == 1))


def in_column_order(fleet: Fleet, trace: Trace, names: Sequence[str]) -> list[str]:
    columns = (*fleet.channels, *(() if trace.series.texts is None else trace.series.texts.columns))
    return list(names) if len(names) < 2 else [name for name in columns if name in names]


def condition_reason(fleet: Fleet, trace: Trace, event: Event, names: Sequence[str], lasted: str = "") -> str:
    """The sentence that the condition's own file gives for the columns in `names`."""
    rows, seconds, name = slice(max(event.start, 0), event.end + 1), trace.row_seconds, next(iter(names), "")
    channel, times = (
        fleet.channels.index(name) if name in fleet.channels else 0,
        None if seconds is None else seconds[rows],
    )
    values = trace.series.values[rows, channel]
    if name and name not in fleet.channels and trace.series.texts is not None:
        values = np.array(trace.series.texts[name].gather(trace.input_row[rows]).to_list(), object)
    lasted = lasted or how_long(
        event.kind, event.rows, None if times is None or event.start < 0 else times[-1] - times[0]
    )
    assert trace.context
    # A condition is judged against training, whatever has been accepted since.
    accepted, (low, high) = (
        trace.context.accepted[rows, channel],
        trace.usual(fitted := fleet.entities.get(trace.model), rows, channel),
    )
    season, usual = trace.context.season[rows, channel] - accepted, (low - accepted, high - accepted)
    found = Occurrence(
        *(names, lasted, event.start < 0, values, trace.readings[rows, channel], season),
        *(usual, times, functools.partial(fleet.with_unit, name)),
        has_trend=channel in terms_of(fitted.steps.get("expectation", {}) if fitted else {}).get("trend", ()),
    )
    return str(module_of("conditions", event.kind).describe(found))


def alerting_cause(fleet: Fleet, trace: Trace, event: Event) -> Event | None:
    """The first condition in an event's rows that counts as an anomaly."""
    alerting = (cause for cause in trace.condition_events if cause.kind in fleet.settings.threshold.alert_on)
    return next((cause for cause in alerting if cause.start <= event.end and cause.end >= event.start), None)


def direction(fleet: Fleet, trace: Trace, event: Event) -> str | None:
    """Which way an alert's leading channel went: out of its usual range, or else from the middle of that."""
    if not event.severity or (fitted := fleet.entities.get(trace.model)) is None or not event.blame:
        return None
    rows, channel = slice(event.start, event.end + 1), fleet.channels.index(next(iter(event.blame)))
    readings, (low, high) = trace.readings[rows, channel], trace.usual(fitted, rows, channel)
    readings = np.where(np.isfinite(readings), readings, np.nan)
    away = np.nansum(readings - np.clip(readings, low, high)) or np.nansum(readings - (low + high) / 2)
    return "down" if away < 0 else "up"


def reason(fleet: Fleet, trace: Trace, event: Event) -> str:
    if event.kind != ANOMALY:
        return event.reason or condition_reason(fleet, trace, event, in_column_order(fleet, trace, event.channels))
    rows, fitted = slice(event.start, event.end + 1), fleet.entities.get(trace.model)
    if fitted is None or not trace.severity[rows].any():  # a condition alone raised it
        return reason(fleet, trace, cause) if (cause := alerting_cause(fleet, trace, event)) else ""
    (name, share), *others = event.blame.items()
    channel = fleet.channels.index(name)
    beyond, when = beyond_usual(trace, fitted, rows, channel), _circumstances(fitted, channel)
    outside = np.flatnonzero(beyond > _OUTSIDE)
    # A typical reading of a lasting fault, and the worst of a passing one.
    typical = (
        outside[np.argsort(beyond[outside])[len(outside) // 2]] if 2 * len(outside) > len(beyond) else beyond.argmax()
    )
    row = event.start + int(typical) if len(outside) else event.peak
    low, high, *value = figures(
        *map(float, trace.usual(fitted, row, channel)), *trace.readings[row : row + bool(len(outside)), channel]
    )
    usual = fleet.with_unit(name, low if low == high else f"{low} to {high}")
    value = [fleet.with_unit(name, number) for number in value]
    is_counter = channel in fitted.preprocessing.counters
    if len(outside):
        text = f"{name} {f'rose by {value[0]} a row' if is_counter else f'was {value[0]}'}, against {usual} usual{when}"
    else:
        how = _WITHIN_RANGE.get(_leading_evidence(trace, fitted, event), _UNEXPECTED)
        text = f"{name} {how}, though {'its rise per row' if is_counter else 'it'} stayed near its usual {usual}{when}"
    if also := [other for other, its_share in others if its_share >= ALSO_TO_BLAME * share]:
        text += f"; {spoken(also)} {'was' if len(also) == 1 else 'were'} unusual too"
    if _became_normal(fleet, trace, event, channel):
        text += "; the change has lasted, so it now counts as normal"
    return f"{text}."
