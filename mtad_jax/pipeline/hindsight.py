"""Two-sided scores, for looking back. A row is judged by the evidence around it, and its alerts keep to the fault."""

from collections.abc import Mapping

import numpy as np
import scipy

from mtad_jax.settings import Settings

_OF_WINDOWS = ("neighbours", "rhythm", "nearest window")  # whose evidence trails the rows that it describes


def _around(values: np.ndarray, lag: float, width: float, power: float) -> np.ndarray:
    """The power mean of the rows around the one `lag` later. A high power stays near the peaks."""
    later = values.take(np.arange(len(values)) + int(lag), axis=0, mode="clip").astype(float) ** power
    # A running sum would lose the small terms after a large one.
    return scipy.ndimage.convolve1d(later, np.full(int(width) | 1, 1 / (int(width) | 1)), 0, mode="nearest") ** (
        1 / power
    )


def look_back(
    parts: Mapping[str, np.ndarray], contribution: np.ndarray, settings: Settings
) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray | None]:
    """The centred parts of the score, the (row, target) contributions to it, and the score of the rows themselves.

    That last says which rows may alert. It is the causal score with its short dips closed.
    """
    auto, window, own = settings.auto, settings.model.window, contribution.sum(1, dtype=float)
    narrowing = contribution.shape[1] ** (-auto.margin_power / 2)  # more channels give steadier evidence
    short, centred = min(auto.slow_span, window / 2) * narrowing, {}
    for name, part in parts.items():
        lag, width = (window * narrowing / 4, window * narrowing) if name in _OF_WINDOWS else (short / 8, short)
        centred[name] = _around(part, lag, width, auto.hindsight_power)
    closed = scipy.ndimage.grey_closing(np.pad(own, reach := int(short) + 1), 2 * reach - 1)[reach:-reach]
    # A short spike must still alert, though its neighbours are calm.
    score = np.maximum(
        sum(centred.values()), np.minimum(closed**4, 1 + auto.growth * np.log(np.maximum(closed, 1)) / 2)
    )
    blame = scipy.ndimage.uniform_filter1d(contribution, int(short) | 1, axis=0).clip(0) + contribution + 1e-12
    return centred, (blame * (score / blame.sum(1))[:, None]).astype(np.float32), closed
