"""Event F1: how the alerts feel to a person on call."""

import numpy as np

from mtad_jax.support.spans import runs

MERGE_GAP, GRACE = 10, 5  # rows


def _overlapping(spans: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which of the half-open `spans` share a row with one of `others`, whose starts and stops both ascend."""
    return np.searchsorted(others[:, 0], spans[:, 1]) > np.searchsorted(others[:, 1], spans[:, 0], side="right")


def count_events(events: np.ndarray, alerts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each labelled event was found, and whether each merged alert is false."""
    merged, with_grace = runs(alerts, MERGE_GAP), events + np.array([0, GRACE])
    return _overlapping(with_grace, merged), ~_overlapping(merged, with_grace)


def event_f1(found: np.ndarray, false: np.ndarray, false_positive_rate: float) -> float:
    """Precision is scaled by the share of normal rows left alone, so that one endless alert earns nothing.

    >>> round(event_f1(np.array([True, False]), np.array([False, True]), 0.0), 3)
    0.5
    """
    if not found.any():
        return 0.0
    precision = found.sum() / (found.sum() + false.sum()) * (1 - false_positive_rate)
    return float(2 * precision * found.mean() / (precision + found.mean()))
