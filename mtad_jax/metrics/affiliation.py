"""Affiliation precision and recall (Huet, Navarro and Rossi, KDD 2022). Row t is the interval from t to t + 1."""

import numpy as np

from mtad_jax.support.spans import runs

# Both integrands are linear between multiples of a quarter row, so the midpoint rule on quarters is exact.
_QUARTERS = (np.arange(4) + 0.5) / 4


def _zone(alerts: np.ndarray, start: int, stop: int, left: float, right: float) -> tuple[float | None, float]:
    first = int(left)
    flagged = alerts[first : int(np.ceil(right))]
    points = (first + np.flatnonzero(flagged)[:, None] + _QUARTERS).ravel()
    points = points[(points > left) & (points < right)]
    if not len(points):
        return None, 0.0

    def farther(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The chance that a random point of the zone lies outside low to high."""
        return (np.maximum(low - left, 0) + np.maximum(right - high, 0)) / (right - left)

    miss = np.maximum(start - points, points - stop)
    precision = np.where(miss > 0, farther(start - miss, stop + miss), 1).mean()

    spans = np.clip(runs(flagged) + first, left, right)
    points = (np.arange(start, stop)[:, None] + _QUARTERS).ravel()
    following = np.searchsorted(spans[:, 1], points)
    ahead = np.append(spans[:, 0], np.inf)[following] - points
    behind = points - np.append(-np.inf, spans[:, 1])[following]
    miss = np.maximum(np.minimum(ahead, behind), 0)
    return float(precision), float(farther(points - miss, points + miss).mean())


def affiliation_f1(events: np.ndarray, alerts: np.ndarray) -> float:
    """Each event owns the zone nearest to it, where alerts are judged by how much closer they are than chance."""
    borders = np.r_[0, (events[:-1, 1] + events[1:, 0]) / 2, len(alerts)]
    zones = [_zone(alerts, start, stop, borders[i], borders[i + 1]) for i, (start, stop) in enumerate(events)]
    precisions = [precision for precision, _ in zones if precision is not None]
    if not precisions:
        return 0.0
    precision, recall = np.mean(precisions), np.mean([recall for _, recall in zones])
    return float(2 * precision * recall / (precision + recall))
