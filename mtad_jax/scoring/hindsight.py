"""Two-sided scores, for looking back. Evidence trails the rows that it describes, so each kind is moved back."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d


class _Look(NamedTuple):
    """Rows, for one target. More targets give steadier evidence, which needs less smoothing."""

    lag: float
    width: float
    weight: float = 1.0


_LOOKS = {
    "forecasts": _Look(20, 41),
    "relations": _Look(6, 1, 0.5),
    "neighbours": _Look(30, 81),
    "rhythm": _Look(45, 81),
    "limits": _Look(15, 11),
}
_OTHER = _Look(5, 11)
_NARROWING = 0.35


def _centred(values: np.ndarray, look: _Look, targets: int) -> np.ndarray:
    lag, width = (int(rows * targets**-_NARROWING) for rows in look[:2])
    moved = values.take(np.arange(len(values)) + lag, axis=0, mode="clip")
    return np.maximum(uniform_filter1d(moved, width | 1, axis=0, mode="nearest"), 0)


def look_back(parts: Mapping[str, np.ndarray], contribution: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The parts of the score, and the (row, target) contributions that add up to it."""
    targets, looks = contribution.shape[1], {name: _LOOKS.get(name, _OTHER) for name in parts}
    centred = {name: look.weight * _centred(parts[name], look, targets) for name, look in looks.items()}
    blame = _centred(contribution, _LOOKS["forecasts"], targets) + 1e-12
    return centred, (blame * (sum(centred.values()) / blame.sum(1))[:, None]).astype(np.float32)
