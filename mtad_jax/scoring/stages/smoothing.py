"""Turns each view into evidence: its root mean square over the targets, smoothed."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mtad_jax.scoring.filters import ewma
from mtad_jax.scoring.stages.interface import Evidence, Signal, Stage, root_mean_square
from mtad_jax.settings import ScoringConfig
from mtad_jax.support.trees import Arrays

_ADDED_VIEW_SPAN = 20
_RECENT_SHARE = 0.3  # of the span
_LEAST_SPREAD = 0.05


@dataclass
class Smoothing(Stage):
    usual: np.ndarray  # each level's median, from which it starts. Format 1 has one more, which isn't read

    @classmethod
    def fit(cls, config: ScoringConfig, signal: Signal) -> tuple[Self, Signal]:
        smoothed = cls(config, np.median(root_mean_square(signal.residual), axis=0)).step(signal)
        return cls(config, np.array([np.median(one.level) for one in smoothed.evidence])), smoothed

    def first_state(self) -> Arrays:
        return {"level": self.usual, "recent": self.usual}

    def _means(self, name: str, norms: np.ndarray, spans: np.ndarray) -> np.ndarray:
        means = np.stack([ewma(norms[:, i], span, self.state[name][i]) for i, span in enumerate(spans)], axis=1)
        self.state[name] = means[-1].copy()
        return means

    def step(self, signal: Signal) -> Signal:
        norms, (_, views, targets) = root_mean_square(signal.residual), signal.residual.shape
        lead_span = self.config.span or max(16, 60 / np.sqrt(targets))
        spans = np.array([lead_span] + [self.config.span or _ADDED_VIEW_SPAN] * (views - 1))
        levels = self._means("level", norms, spans)
        if self.config.quick_release:  # a mean alone keeps an alert up long after its fault has ended
            recent = self._means("recent", norms, np.maximum(_RECENT_SHARE * spans, 1))
            levels = np.minimum(levels, (1 + targets**-0.5) * recent)  # fewer targets, noisier mean
        added = (Evidence(view, levels[:, i], signal.blame[:, i], _LEAST_SPREAD) for i, view in enumerate(signal.views))
        return signal._replace(evidence=(*signal.evidence, *added))
