"""One sentence for each event, in the user's own units."""

import numpy as np

from mtad_jax.engine.episodes import episodes_of
from mtad_jax.engine.fleet import Fitted, Fleet
from mtad_jax.engine.trace import Trace
from mtad_jax.scoring.diagnosis import Event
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
_ALSO_TO_BLAME = 0.4  # of the first channel's share
_ROWS_AFTER = 50


def _beyond(trace: Trace, fitted: Fitted, rows: slice, channel: int) -> np.ndarray:
    """How far each reading lies outside its usual range, in widths of that range. Gaps and the inside give 0."""
    readings, (low, high) = trace.readings[rows, channel], trace.usual(fitted, rows, channel)
    beyond = np.where(np.isfinite(readings), np.maximum(np.maximum(readings - high, low - readings), 0), 0)
    return beyond / np.maximum(high - low, 0.01 * fitted.scaler.span[channel])


def _leading_evidence(trace: Trace, event: Event) -> str:
    parts, rows = trace.context.parts if trace.context else {}, slice(event.start, event.end + 1)
    step = 1 + len(trace.rows.score) // 500
    return max(parts, key=lambda name: parts[name][rows].mean() - np.quantile(parts[name][::step], 0.25), default="")


def reason(fleet: Fleet, trace: Trace, event: Event) -> str:
    rows, fitted = slice(event.start, event.end + 1), fleet.entities.get(trace.model)
    if fitted is None or not trace.severity[rows].any():  # a condition alone raised it
        alerting = (one for one in episodes_of(fleet, trace) if one.kind in fleet.settings.threshold.alert_on)
        return next((one.reason for one in alerting if one.start <= event.end and one.end >= event.start), "")
    (name, share), *others = event.blame.items()
    channel = fleet.channels.index(name)
    beyond, season = _beyond(trace, fitted, rows, channel), fitted.habits.season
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
    value = [fleet.with_unit(name, one) for one in value]
    when = (
        ""
        if not season or channel not in season.channels
        else " at this hour"
        if season.timed
        else " at this point of its cycle"
    )
    is_counter = channel in fitted.habits.counters
    if len(outside):
        text = f"{name} {f'rose by {value[0]} a row' if is_counter else f'was {value[0]}'}, against {usual} usual{when}"
    else:
        how = _WITHIN_RANGE.get(_leading_evidence(trace, event), _UNEXPECTED)
        text = f"{name} {how}, though {'its rise per row' if is_counter else 'it'} stayed near its usual {usual}{when}"
    if also := [other for other, own in others if own >= _ALSO_TO_BLAME * share]:
        text += f"; {spoken(also)} {'was' if len(also) == 1 else 'were'} unusual too"
    after = _beyond(trace, fitted, slice(event.end + 1, event.end + 1 + _ROWS_AFTER), channel)
    if len(beyond) >= 0.8 * fleet.settings.threshold.patience and len(after) and np.median(after) > _OUTSIDE:
        text += "; the change has lasted, so it now counts as normal"
    return f"{text}."
