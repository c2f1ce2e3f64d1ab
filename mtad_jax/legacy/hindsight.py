"""Two-sided scores, for looking back. Evidence trails the rows that it describes, so each kind is moved back."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy


class _Look(NamedTuple):
    """`lag` and `width` are rows, for one target. More targets give steadier evidence, which needs less smoothing."""

    lag: float
    width: float
    weight: float = 1.0
    power: int = 1  # of the mean: a higher one stays nearer to the peaks


_LOOKS = {
    "forecasts": _Look(30, 81, 1.5),
    "relations": _Look(15, 21, 0.25, 3),
    "neighbours": _Look(20, 41, 1.5, 3),
    "rhythm": _Look(45, 81, 2.5, 3),
    "limits": _Look(15, 11),
}
_OTHER = _Look(5, 11)
_NARROWING = 0.35
_SLOW = ("neighbours", "rhythm")
_SHARP_LAG, _SHARP_HANDICAP = 2, 0.3


def _moved_back(values: np.ndarray, lag: int) -> np.ndarray:
    return values.take(np.arange(len(values)) + lag, axis=0, mode="clip")


def _centred(values: np.ndarray, look: _Look, targets: int) -> np.ndarray:
    lag, width = (int(rows * targets**-_NARROWING) for rows in look[:2])
    means = scipy.ndimage.uniform_filter1d(
        _moved_back(values, lag).astype(float) ** look.power, width | 1, axis=0, mode="nearest"
    )
    return np.maximum(means, 0) ** (1 / look.power)


def look_back(
    parts: Mapping[str, np.ndarray], contribution: np.ndarray, settings: object = None, fitted: object = None
) -> tuple[dict[str, np.ndarray], np.ndarray, None]:
    """The centred parts of the score, and the (row, target) contributions that add up to the score."""
    targets, usual, centred = contribution.shape[1], {name: np.median(part) for name, part in parts.items()}, {}
    for name, part in parts.items():
        look = _LOOKS.get(name, _OTHER)
        centred[name] = usual[name] + look.weight * (_centred(part, look, targets) - usual[name])
    # Smoothing alone would hide a short spike.
    sharp = sum(usual[name] if name in _SLOW else _moved_back(part, _SHARP_LAG) for name, part in parts.items())
    score = np.maximum(np.maximum(sum(centred.values()), sharp - _SHARP_HANDICAP), 0)
    blame = _centred(contribution, _LOOKS["forecasts"], targets) + 1e-12
    return centred, (blame * (score / blame.sum(1))[:, None]).astype(np.float32), None
