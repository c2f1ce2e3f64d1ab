"""A threshold that follows a lasting change, and that no past fault can blind."""

import numpy as np

_BLOCK = 50
_HISTORY = 3000
_HIGH, _TIMES = 0.95, 3.0
_CALM_ROWS, _CALM_RISE = 25, 0.5
_LEAST_MARGIN, _MOST_MARGIN = 2.4, 3.0
_STATE = ("means", "history", "block", "since_alert", "baseline", "threshold")


class Steady:
    """A baseline plus a margin, both set every 50 rows.

    The baseline is the median of the last `2 * patience` rows' block means, and at least training's median. So a fault
    stays flagged for `patience` rows, and is then the new normal. The margin is 3 times the 95th percentile of the
    last 3,000 scores over their baselines, kept between 2.4 and 3 units, and divided by the sensitivity.

    For 25 rows after an alert, it is half a unit higher, so that a fading score doesn't raise new ones.
    """

    def __init__(self, scores: np.ndarray, sensitivity: float, patience: int, unit: float) -> None:
        self._usual, self._unit, self._sensitivity = float(np.median(scores)), unit, sensitivity
        self._means = np.full(2 * max(round(patience / _BLOCK), 1) - 1, self._usual)
        self._history = np.asarray(scores[-_HISTORY:], float) - self._usual
        self._block, self._since_alert = list[float](), _CALM_ROWS + 1
        self._set_threshold()

    @property
    def state(self) -> dict[str, np.ndarray]:
        return {name: np.asarray(getattr(self, f"_{name}")) for name in _STATE}

    @state.setter
    def state(self, saved: dict[str, np.ndarray]) -> None:
        self._means, self._history, *plain = (saved[name] for name in _STATE)
        self._block, self._since_alert, self._baseline, self._threshold = (part.tolist() for part in plain)

    def _set_threshold(self) -> None:
        self._baseline = max(float(np.sort(self._means)[len(self._means) // 2]), self._usual)
        high = float(np.partition(self._history, rank := int(_HIGH * len(self._history)))[rank])
        margin = min(max(_TIMES * high, _LEAST_MARGIN * self._unit), _MOST_MARGIN * self._unit) / self._sensitivity
        self._threshold = self._baseline + margin

    def of_row(self, score: float) -> float:
        threshold = self._threshold
        if self._since_alert <= _CALM_ROWS or score > threshold:
            threshold += _CALM_RISE * self._unit * (0 < self._since_alert <= _CALM_ROWS)
            self._since_alert = 0 if score > threshold else self._since_alert + 1
        self._block.append(score)
        if len(self._block) == _BLOCK:
            block, self._block = np.array(self._block), []
            self._history = np.concatenate((self._history, block - self._baseline))[-_HISTORY:]
            self._means = np.append(self._means[1:], block.mean())
            self._set_threshold()
        return threshold

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        return np.fromiter(map(self.of_row, scores.tolist()), float, len(scores))
