"""`Calibrator`, as 5ecdc37 offered it: the calibration steps alone, for one entity."""

from collections.abc import Sequence

import numpy as np

from mtad_jax.models.contract import Config, View
from mtad_jax.pipeline.chain import ByStep, Pipeline
from mtad_jax.pipeline.registry import calibration
from mtad_jax.pipeline.step import Block
from mtad_jax.pipeline.threshold import RESOLUTION as RESOLUTION
from mtad_jax.settings import ScoringConfig, Settings


def _pipeline(config: ScoringConfig, targets: int) -> Pipeline:
    return Pipeline(calibration(Settings("", Config(targets), scoring=config)))


class Calibrator:
    def __init__(self, config: ScoringConfig, views: Sequence[View], fitted: ByStep) -> None:
        self._views, self.fitted = tuple(views), fitted
        self._pipeline, self._params = _pipeline(config, fitted["centring"]["centre"].shape[-1]).fitted([fitted])
        self.state = self._pipeline.init(self._params)

    @classmethod
    def fit(cls, config: ScoringConfig, views: Sequence[View], residual: np.ndarray) -> tuple[ByStep, np.ndarray]:
        """The fitted arrays, and the contributions of the (row, view, target) residuals that they come from."""
        block = Block(np.zeros(1, int), residual=residual[:, None], views=tuple(views))
        (fitted,), block = _pipeline(config, residual.shape[-1]).fit(block)
        return fitted, block.contribution[:, 0]

    def __call__(self, residual: np.ndarray, position: int) -> np.ndarray:
        """(row, target) contributions, which add up to each row's score."""
        block = Block(np.array([position]), residual=residual[:, None], views=self._views)
        self.state, block = self._pipeline.step(self._params, self.state, block)
        return block.contribution[:, 0]
