"""Evidence from one channel alone, whose running mean has gone beyond anything that held-out rows showed.

It is as strong among a thousand channels as among three. It watches the levels themselves, and each signed view
that compares rows with training's.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mtad_jax.models.contract import View
from mtad_jax.scoring.doubt import doubt
from mtad_jax.scoring.filters import Position, blocks, ewma, where_ended
from mtad_jax.scoring.stages.interface import Evidence, Signal, Stage
from mtad_jax.settings import ScoringConfig
from mtad_jax.support.trees import Arrays

_SLOW_SPAN, _QUICK_SPAN, _QUICK_SLACK = 24, 5, 1.5
_LEAST_DEVIATIONS, _LEAST_ROW_DEVIATIONS = 4.2, 3.0  # of the running mean, and of single rows
_LEAST_SHIFT, _LEAST_BREAK = 0.35, 0.1  # of the range: in a level, and in a view
_FOLDS = 5
_SPILL = 0.9  # the quantile of the channels' doubts that all share in a view, where each leans on the others
_CREEP_BLOCK, _CREEP_PULL = 25, 0.12
_VIEW = View("limits", weight=3.2)
_FULL_AT = 1.4  # times a limit


def _watched(signal: Signal) -> np.ndarray:
    """(row, the levels and then each view, target)."""
    assert signal.levels is not None
    chosen = [index for index, view in enumerate(signal.views) if view.floor is not None and view.signed]
    if not chosen:  # a network has held-out errors for only some of its training rows, and levels for all
        return signal.levels[..., None, :]
    levels = signal.levels[-len(signal.residual) :, ..., None, :]
    return np.concatenate([levels, signal.residual[..., chosen, :]], axis=-2)


def _without_evidence(signal: Signal) -> Signal:
    nothing = np.zeros_like(signal.residual[:, 0])
    return signal._replace(evidence=(*signal.evidence, Evidence(_VIEW, nothing[:, 0], nothing, 0.0)))


def _peak(block: np.ndarray) -> np.ndarray:
    return np.abs(block).max(0)


def _mean_square(block: np.ndarray) -> np.ndarray:
    return np.square(block).mean(0)


@dataclass
class Limits(Stage):
    takes_ticks = True
    limit_centre: np.ndarray
    limit: np.ndarray

    @staticmethod
    def is_wanted(config: ScoringConfig) -> bool:
        return config.watch_limits

    @classmethod
    def fit(cls, config: ScoringConfig, signal: Signal) -> tuple[Self | None, Signal]:
        if signal.levels is None:
            return None, signal
        values = _watched(signal)
        centre = values.mean(0, dtype=float)
        means = ewma(values - centre, _SLOW_SPAN, np.zeros_like(centre))
        parts = np.array_split(means, min(_FOLDS, len(means)))
        peaks, squares = (np.stack([of(block) for block in parts]) for of in (_peak, _mean_square))

        def seen(chosen: np.ndarray) -> np.ndarray:
            return np.maximum(peaks[chosen].max(0), _LEAST_DEVIATIONS * np.sqrt(squares[chosen].mean(0)))

        # Where one part of training took several channels beyond the other parts, new rows may too.
        folds = np.arange(len(parts))
        broken = np.max([peaks[fold] / (seen(folds != fold) + config.noise_floor) for fold in folds], axis=0)
        restless = np.maximum(np.sort(broken)[:, -min(2, broken.shape[1])], 1)[:, None] ** 2
        least = np.array([[_LEAST_SHIFT]] + [[_LEAST_BREAK]] * (len(centre) - 1))
        limit = np.maximum(seen(folds >= 0), np.maximum(_LEAST_ROW_DEVIATIONS * values.std(0), least))
        widening = doubt(values)
        widening[1:] = np.maximum(widening[1:], np.quantile(widening[1:], _SPILL, axis=1, keepdims=True))
        return cls(config, centre, limit * restless * widening), _without_evidence(signal)

    def first_state(self) -> Arrays:
        zero = np.zeros_like(self.limit)
        return {"limit_slow": zero, "limit_quick": zero, "limit_crept": zero} | self.median_state("limit", zero)

    def _crept_to(self, means: np.ndarray, position: Position) -> np.ndarray:
        """A level that follows slow drift, and stands still while the mean is beyond a limit from it."""
        level, levels = self.state["limit_crept"], np.empty_like(means)
        for rows, ended in blocks(position, len(means), _CREEP_BLOCK):
            levels[rows] = level
            if ended is not False:
                gap = means[rows.stop - 1] - level
                level = where_ended(ended, level + _CREEP_PULL * np.where(np.abs(gap) < 1, gap, 0), level)
        self.state["limit_crept"] = level
        return levels

    def step(self, signal: Signal) -> Signal:
        if signal.levels is None:
            return _without_evidence(signal)
        ratios = (_watched(signal) - self.limit_centre) / self.limit
        if signal.known is not None and not signal.known.all():
            ratios *= signal.known[..., None, :]
        slow = self.running_mean("limit_slow", ratios, _SLOW_SPAN)
        quick = self.running_mean("limit_quick", ratios, _QUICK_SPAN)
        slow, quick = slow.astype(np.float32), quick.astype(np.float32)
        beyond = np.minimum(np.abs(slow), _QUICK_SLACK * np.abs(quick))
        if self.config.follow_levels:  # the recent level is as normal as training's
            crept = self._crept_to(slow, signal.position)
            for recent in (crept, self.recent_median("limit", ratios.astype(np.float32), signal.position)):
                beyond = np.minimum(beyond, np.minimum(np.abs(slow - recent), _QUICK_SLACK * np.abs(quick - recent)))
        beyond = beyond.max(-2)
        level = np.clip((beyond.max(-1) - 1) / (_FULL_AT - 1), 0, 1)
        added = Evidence(_VIEW, level, np.square(np.square(np.minimum(beyond, 1e3))), 0.0)
        return signal._replace(evidence=(*signal.evidence, added))
