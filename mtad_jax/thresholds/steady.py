"""A threshold that follows a lasting change, and that no past fault can blind."""

import numpy as np

_BLOCK = 50
_HISTORY = 3000
_HIGH, _TIMES = 0.95, 3.0
_CALM_ROWS, _CALM_RISE = 25, 0.5
_LEAST_MARGIN, _MOST_MARGIN = 2.4, 3.0


class Steady:
    """A baseline plus a margin, both set every 50 rows.

    The baseline is the median of the last `2 * patience` rows' block means, and at least training's median. So a fault
    stays flagged for `patience` rows, and is then the new normal. The margin is 3 times the 95th percentile of the
    last 3,000 scores over their baselines, kept between 2.4 and 3 units, and divided by the sensitivity.

    For 25 rows after an alert, it is half a unit higher, so that a fading score doesn't raise new ones.
    """

    def __init__(self, scores: np.ndarray, sensitivity: float, patience: int, unit: float) -> None:
        self._usual, self._unit, self._sensitivity = float(np.median(scores)), unit, sensitivity
        self.state = {
            "means": np.full(2 * max(round(patience / _BLOCK), 1) - 1, self._usual),
            "history": np.asarray(scores[-_HISTORY:], float) - self._usual,
            "block": np.empty(0),
            "since_alert": np.array(_CALM_ROWS + 1),
        }
        self._set_threshold()

    def _set_threshold(self) -> None:
        means, history = self.state["means"], self.state["history"]
        baseline = max(np.sort(means)[len(means) // 2], self._usual)
        high = np.partition(history, rank := int(_HIGH * len(history)))[rank]
        margin = min(max(_TIMES * high, _LEAST_MARGIN * self._unit), _MOST_MARGIN * self._unit) / self._sensitivity
        self.state |= {"baseline": np.array(baseline), "threshold": np.array(baseline + margin)}

    def _within_block(self, scores: np.ndarray) -> np.ndarray:
        level, since = float(self.state["threshold"]), int(self.state["since_alert"])
        thresholds = np.full(len(scores), level)
        if since <= _CALM_ROWS or scores.max() > level:
            for row, score in enumerate(scores.tolist()):
                thresholds[row] += _CALM_RISE * self._unit * (0 < since <= _CALM_ROWS)
                since = 0 if score > thresholds[row] else since + 1
            self.state["since_alert"] = np.array(since)
        return thresholds

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        state, thresholds, start = self.state, np.empty(len(scores)), 0
        while start < len(scores):
            stop = start + _BLOCK - len(state["block"])
            thresholds[start:stop] = self._within_block(scores[start:stop])
            block = state["block"] = np.append(state["block"], scores[start:stop])
            if len(block) == _BLOCK:
                history = np.append(state["history"], block - state["baseline"])[-_HISTORY:]
                state.update(means=np.append(state["means"][1:], block.mean()), history=history, block=block[:0])
                self._set_threshold()
            start = stop
        return thresholds
