"""`Calibrator`, as 5ecdc37 offered it: the calibration steps alone, for one entity."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mtad_jax.models.contract import Config, View
from mtad_jax.pipeline.chain import Pipeline
from mtad_jax.pipeline.migrations import calibration_by_step
from mtad_jax.pipeline.registry import calibration
from mtad_jax.pipeline.step import LISTED, Block
from mtad_jax.pipeline.threshold import RESOLUTION as RESOLUTION
from mtad_jax.settings import ScoringConfig, Settings
from mtad_jax.support.trees import Arrays, to_arrays


def _pipeline(config: ScoringConfig, targets: int) -> Pipeline:
    return Pipeline(calibration(Settings("", Config(targets), scoring=config)))


class Calibrator:
    def __init__(self, config: ScoringConfig, views: Sequence[View], fitted: Mapping[str, Any]) -> None:
        self._views, self.fitted, learnt = tuple(views), fitted, calibration_by_step(to_arrays(dict(fitted)))
        self._pipeline, self._params = _pipeline(config, learnt["centring"]["centre"].shape[-1]).fitted([learnt])
        self.state = self._pipeline.init(self._params)

    @classmethod
    def fit(cls, config: ScoringConfig, views: Sequence[View], residual: np.ndarray) -> tuple[Arrays, np.ndarray]:
        """The fitted arrays, and the contributions of the (row, view, target) residuals that they come from."""
        block = Block(np.zeros(1, int), residual=residual[:, None], views=tuple(views))
        (fitted,), block = _pipeline(config, residual.shape[-1]).fit(block)
        flat = {name: array for arrays in fitted.values() for name, array in arrays.items() if name != LISTED}
        return flat, block.contribution[:, 0]

    def __call__(self, residual: np.ndarray, position: int) -> np.ndarray:
        """(row, target) contributions, which add up to each row's score."""
        block = Block(np.array([position]), residual=residual[:, None], views=self._views)
        self.state, block = self._pipeline.step(self._params, self.state, block)
        return block.contribution[:, 0]
