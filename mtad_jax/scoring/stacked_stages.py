"""Many entities' `Calibrator`s, which take a tick together."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from mtad_jax.scoring.calibration import Calibrator, wanted_stages
from mtad_jax.scoring.stages.interface import Evidence, Signal, Stage
from mtad_jax.settings import ScoringConfig
from mtad_jax.support.rack import Slots, StackedPart

_BY_ROW = ("residual", "seconds", "blame", "contribution", "levels", "known")


def _has_entities(part: np.ndarray | None) -> bool:
    return part is not None and part.ndim > 1


def _of_entity(tick: Signal, at: int) -> Signal:
    own = {name: getattr(tick, name)[:, at] for name in _BY_ROW if _has_entities(getattr(tick, name))}
    evidence = tuple(
        Evidence(view, level[:, at], blame[:, at], spread[at] if np.ndim(spread) else spread)  # type: ignore[index]
        for view, level, blame, spread in tick.evidence
    )
    parts = {name: part[:, at] for name, part in tick.parts.items()}
    return tick._replace(position=int(np.asarray(tick.position)[at]), evidence=evidence, parts=parts, **own)


def _as_tick(before: Signal, signals: Sequence[Signal]) -> Signal:
    def stacked(parts: Any) -> np.ndarray:
        return np.array(list(parts)).swapaxes(0, 1)

    first = signals[0]
    written = [name for name in ("residual", "blame", "contribution") if getattr(first, name).size]
    own: dict[str, Any] = {name: stacked(getattr(one, name) for one in signals) for name in written}
    by_field = (zip(*alike, strict=True) for alike in zip(*(one.evidence for one in signals), strict=True))
    evidence = tuple(
        Evidence(views[0], stacked(levels), stacked(blames), np.array(spreads))
        for views, levels, blames, spreads in by_field
    )
    parts = {name: stacked(one.parts[name] for one in signals) for name in first.parts}
    return before._replace(views=first.views, evidence=evidence, parts=parts, **own)


def _one_by_one(kind: type[Stage], calibrators: Sequence[Calibrator], tick: Signal) -> Signal:
    stages = [one.by_kind.get(kind) for one in calibrators]
    if not any(stages):
        return tick
    signals = (_of_entity(tick, at) for at in range(len(stages)))
    return _as_tick(tick, [stage.step(one) if stage else one for stage, one in zip(stages, signals, strict=True)])


class StackedStages:
    def __init__(self, config: ScoringConfig) -> None:
        self._kinds = wanted_stages(config)
        self._stacked: dict[type[Stage], StackedPart] = {}

    def put(self, slot: int, calibrator: Calibrator) -> None:
        for kind, stage in calibrator.by_kind.items():
            if kind.takes_ticks:
                self._stacked.setdefault(kind, StackedPart()).put(slot, stage)

    def give_back(self, slot: int, calibrator: Calibrator) -> None:
        for kind, stacked in self._stacked.items():
            calibrator.by_kind[kind].state = stacked.state_of(slot)

    def run(self, slots: Slots, calibrators: Sequence[Calibrator], tick: Signal) -> Signal:
        for kind in self._kinds:
            if kind in self._stacked:
                tick = self._stacked[kind].run(slots, operator.methodcaller("step", tick))
            elif not kind.takes_ticks:
                tick = _one_by_one(kind, calibrators, tick)
        return tick
