"""A channel has crept well outside its training range. One that jumped there is the score's to flag."""

import numpy as np

from mtad_jax.pipeline.conditions.interface import Occurrence, condition
from mtad_jax.pipeline.filters import ewma, run_lengths
from mtad_jax.pipeline.step import Block, Step
from mtad_jax.settings import Settings
from mtad_jax.support.clocks import DAY, HOUR
from mtad_jax.support.spans import runs
from mtad_jax.support.trees import Arrays
from mtad_jax.support.wording import figures

_QUICK_SPAN, _SLOW_SPAN = 5, 30
_OUTSIDE, _WELL_OUTSIDE = 0.5, 1.4  # training ranges from the middle
_GRADUAL = 0.35  # the most of the way that the quick mean may ever have been ahead of the slow one
_LEAST_ROWS = 20


def _fit(block: Block) -> Arrays:
    """A constant channel has no range to leave."""
    usable = block.usable[..., None]
    highest = block.deviation.max(0, where=usable, initial=-np.inf)
    return {"varies": (usable & (block.deviation < highest)).any(0)}


def _steepest(ahead: np.ndarray, outside: np.ndarray, far: np.ndarray, before: np.ndarray) -> np.ndarray:
    """The most that the quick mean has been ahead since it left the range, in the channels where that matters."""
    if len(ahead) == 1:
        return np.maximum(ahead, before) * outside
    steepest = np.zeros(ahead.shape)
    for entity, channel in np.argwhere(outside[-1] | far.any(0)).tolist():
        for start, stop in runs(outside[:, entity, channel]):
            rows = (slice(start, stop), entity, channel)
            steepest[rows] = np.maximum.accumulate(np.maximum(ahead[rows], before[entity, channel] * (start == 0)))
    return steepest


def _lasted(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, np.ndarray]:
    quick, slow = ewma(block.deviation, _QUICK_SPAN, state["quick"]), ewma(block.deviation, _SLOW_SPAN, state["slow"])
    away, outside = np.minimum(np.abs(quick), np.abs(slow)), (np.abs(quick) > _OUTSIDE) & params["varies"]
    lengths, far = run_lengths(outside, state["outside"]), away > _WELL_OUTSIDE
    steepest = _steepest(np.abs(quick - slow), outside, far, state["steepest"])
    state = {"quick": quick[-1], "slow": slow[-1], "steepest": steepest[-1], "outside": lengths[-1].astype(float)}
    far &= block.conditions.get("stuck", 0) == 0  # its season may go on without it, but it hasn't crept
    return state, lengths * (far & (steepest < _GRADUAL * away) & (lengths >= _LEAST_ROWS))


def make_step(settings: Settings) -> Step:
    def init(params: Arrays) -> Arrays:
        return dict.fromkeys(("quick", "slow", "steepest", "outside"), np.zeros(params["varies"].shape))

    return condition("drift", _fit, _lasted, init)


def _pace(plain: np.ndarray, seconds: np.ndarray | None) -> str:
    clock, known = np.arange(len(plain)) if seconds is None else seconds[: len(plain)] - seconds[0], np.isfinite(plain)
    if known.sum() < 5 or not np.ptp(clock[known]):
        return ""
    unit, size = ("row", 1) if seconds is None else ("day", DAY) if clock[-1] > DAY else ("hour", HOUR)
    slope = size * np.polyfit(clock[known], plain[known], 1)[0]
    return f", at {'+' * bool(slope > 0)}{figures(slope)[0]} per {unit}"


def describe(found: Occurrence) -> str:
    farthest = int(np.nan_to_num(np.abs(found.readings - sum(found.usual) / 2)).argmax())
    value, low, high = figures(*(float(part[farthest]) for part in (found.readings, *found.usual)))
    pace = _pace((found.readings - found.season)[: farthest + 1], found.seconds)
    value, usual = found.with_unit(value), f"{low} to {found.with_unit(high)} usual"
    if found.has_trend:
        return f"{found.who} crept away from its trend{pace}, and was {value} against {usual}."
    return f"{found.who} crept to {value}{pace}, against {usual}."
