"""Turns the views that compare rows with training's into evidence, and leaves only the forecasts' errors."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mtad_jax.models.contract import View
from mtad_jax.scoring.doubt import doubt
from mtad_jax.scoring.filters import ewma
from mtad_jax.scoring.stages.interface import Evidence, Signal, Stage
from mtad_jax.settings import ScoringConfig
from mtad_jax.support.trees import Arrays

_SPAN = 6
_HIGH = 0.95
_RARE, _RARE_SCALES = 0.998, 2.0  # what one row in 500 shows counts for no more scales than this
_NEW_NORMAL = 1.5  # times a channel's recent distance, which becomes its scale if that is more than training's
_LEAST_SPREAD = 0.05


def _split(signal: Signal) -> tuple[list[View], np.ndarray, Signal]:
    is_novel = np.array([view.floor is not None for view in signal.views])
    others = tuple(view for view in signal.views if view.floor is None)
    novel = [view for view in signal.views if view.floor is not None]
    rest = signal._replace(residual=signal.residual.compress(~is_novel, -2), views=others)
    return novel, np.abs(signal.residual.compress(is_novel, -2)), rest


@dataclass
class Novelty(Stage):
    takes_ticks = True
    novelty_scale: np.ndarray
    novelty_usual: np.ndarray

    @classmethod
    def fit(cls, config: ScoringConfig, signal: Signal) -> tuple[Self | None, Signal]:
        views, sizes, _ = _split(signal)
        if not views:
            return None, signal
        means = ewma(sizes, _SPAN, np.median(sizes[:1000], axis=0))
        usual, high, rare = np.quantile(means[:: 1 + len(means) // 5000], [0.5, _HIGH, _RARE], axis=0)
        scale = np.maximum(high, rare / _RARE_SCALES) + np.array([[view.floor] for view in views])
        signed = signal.residual[:, [view.floor is not None for view in signal.views]]
        widening = np.where([[view.signed] for view in views], doubt(signed), 1)
        return cls(config, scale * widening, usual), cls(config, scale, usual).step(signal)

    def first_state(self) -> Arrays:
        return {"novelty": self.novelty_usual} | self.median_state("novelty", self.novelty_usual)

    def step(self, signal: Signal) -> Signal:
        views, sizes, rest = _split(signal)
        scale = self.novelty_scale
        if self.config.follow_levels:  # distances to windows stay as they are, because long faults show in them
            followed = np.array([[_NEW_NORMAL * view.signed] for view in views])
            scale = np.maximum(scale, followed * self.recent_median("novelty", sizes, signal.position))
        squares = self.running_mean("novelty", sizes, _SPAN) / scale
        squares *= squares
        by_view = zip(views, np.moveaxis(squares, -2, 0), strict=True)
        added = (Evidence(view, np.sqrt(own.mean(-1)), own, _LEAST_SPREAD) for view, own in by_view)
        return rest._replace(evidence=(*signal.evidence, *added))
