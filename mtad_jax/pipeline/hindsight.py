"""Two-sided scores, for looking back. A row is judged by the evidence around it, and its alerts keep to the fault."""

from collections.abc import Mapping

import numpy as np
import scipy

from mtad_jax.pipeline.calibration.evidence import RELEASED, RHYTHM
from mtad_jax.pipeline.calibration.single_channel import LIMITS
from mtad_jax.pipeline.fleet import Fitted
from mtad_jax.settings import Settings

_OF_WINDOWS = ("neighbours", RHYTHM, "nearest window")  # whose evidence trails the rows that it describes


def _around(values: np.ndarray, span: float, power: float) -> np.ndarray:
    """The power mean of a `span` of rows, moved back by a fifth of it. A high power stays near the peaks."""
    later, width = values.take(np.arange(len(values)) + int(span / 5), mode="clip").astype(float), int(span) | 1
    # A running sum would lose the small terms after a large one.
    return scipy.ndimage.convolve1d(later**power, np.full(width, 1 / width), mode="nearest") ** (1 / power)


def look_back(
    parts: Mapping[str, np.ndarray], contribution: np.ndarray, settings: Settings, fitted: Fitted
) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray | None]:
    """The centred parts of the score, the (row, target) contributions to it, and the score of the rows themselves.

    That last says which rows may alert. It is the causal score with its short dips closed.
    """
    auto, window, own = settings.auto, settings.model.window, contribution.sum(1, dtype=float)
    narrowing = float(fitted.calibration["evidence"]["channels"]) ** -auto.margin_power  # more channels are steadier
    short, centred = min(auto.slow_span, window / 2), {}
    for name, part in parts.items():
        span = window + short if name in _OF_WINDOWS else short
        # What a window still holds of a fault is moved back to it, and so needn't be released.
        kept = (
            np.zeros(len(part)) if name in (RELEASED, LIMITS) else _around(part, span * narrowing, auto.hindsight_power)
        )
        centred[name] = kept * (auto.hindsight_rhythm if name == RHYTHM else 1)
    reach = int(short * narrowing**0.5) + 1
    closed = scipy.ndimage.grey_closing(np.pad(own, reach), 2 * reach - 1)[reach:-reach]
    # A short spike, or a fault in one channel of many, must still alert.
    least = np.minimum(closed**4, 1 + auto.growth * np.log(np.maximum(closed, 1)) / 2)
    centred[LIMITS] = np.maximum(least - sum(centred.values()), 0)
    blame = scipy.ndimage.uniform_filter1d(contribution, reach | 1, axis=0).clip(0) + contribution + 1e-12
    return centred, (blame * (sum(centred.values()) / blame.sum(1))[:, None]).astype(np.float32), closed
