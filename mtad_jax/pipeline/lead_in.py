"""What stands before the first new row, so that it too has a whole window."""

import numpy as np

LONGEST_STEP = 5.5  # intervals, between rows that follow each other
_HISTORY_ROWS = 1000
_BENT_ROWS = 24
_OTHER_LEVEL = 2.0  # deviations of a step from row to row


def keep_history(series: np.ndarray, ends: np.ndarray, window: int) -> np.ndarray:
    """The last training rows, leaving out excluded ones where enough others remain."""
    rows = ends if len(ends) > window + 1 else np.arange(len(series))
    return series[rows[-(_HISTORY_ROWS + window) :]]


def could_follow(history: np.ndarray, first: np.ndarray) -> bool:
    steps = np.linalg.norm(np.diff(history, axis=0), axis=1)
    return bool(np.linalg.norm(history[-1] - first) <= np.quantile(steps, 0.99))


def _nearest(history: np.ndarray, first: np.ndarray, window: int) -> int:
    return window + int(np.linalg.norm(history[window:] - first, axis=1).argmin())


def lead_in(history: np.ndarray, first: np.ndarray, window: int) -> np.ndarray:
    """The end of training if `first` could follow it; otherwise the window before the training row most like it."""
    if could_follow(history, first):
        return history[-window:]
    nearest = _nearest(history, first, window)
    return history[nearest - window : nearest]


def bridge(history: np.ndarray, first: np.ndarray, window: int) -> np.ndarray:
    """The window before the training row most like `first`, bent so that `first` follows it as that row did."""
    nearest = _nearest(history, first, window)
    bend = np.clip(np.arange(1 - window, 1) / _BENT_ROWS + 1, 0, 1)[:, None] * (first - history[nearest])
    return (history[nearest - window : nearest] + bend).astype(np.float32)


def shifted(history: np.ndarray, first: np.ndarray, window: int) -> np.ndarray:
    """A `bridge` for an entity of a shared model. A channel at another level than the history's was always there."""
    nearest = _nearest(history, first, window)
    is_elsewhere = np.abs(first - history[nearest]) > _OTHER_LEVEL * np.diff(
        history[nearest - window : nearest + 1], axis=0
    ).std(0)
    moved = history[nearest - window : nearest] + first - history[nearest]
    return np.where(is_elsewhere, moved, bridge(history, first, window))


def of_kind(kind: str, history: np.ndarray, first: np.ndarray, window: int, timed: bool) -> np.ndarray:
    """By `scoring.lead_in`, or "shifted"."""
    if kind == "shifted":
        return shifted(history, first, window)
    if kind == "repeat":
        return np.repeat(first[None], window, axis=0)
    if kind == "history" or (not timed and could_follow(history, first)):
        return lead_in(history, first, window)
    return bridge(history, first, window)
