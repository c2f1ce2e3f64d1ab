"""A threshold that follows a lasting change, and that no past fault can blind."""

import numpy as np

from mtad_jax.thresholds.interface import BLOCK, Blockwise, State

_HISTORY = 3000
_HIGH, _TIMES = 0.95, 3.0
_CALM_ROWS, _CALM_RISE = 25, 0.5
_LEAST_MARGIN, _MOST_MARGIN = 2.4, 3.0


class Steady(Blockwise):
    """A baseline plus a margin, both set every 50 rows.

    The baseline is the median of the last `2 * patience` rows' block means, and at least training's median. So a fault
    stays flagged for `patience` rows, and is then the new normal. The margin is 3 times the 95th percentile of the
    last 3,000 scores over their baselines, kept between 2.4 and 3 units, and divided by the sensitivity.

    For 25 rows after an alert, it is half a unit higher, so that a fading score doesn't raise new ones.
    """

    def __init__(self, scores: np.ndarray, sensitivity: float, patience: int, unit: float) -> None:
        self._usual, self._unit, self._sensitivity = float(np.median(scores)), unit, sensitivity
        self.state = {
            "means": np.full(2 * max(round(patience / BLOCK), 1) - 1, self._usual),
            "history": np.asarray(scores[-_HISTORY:], float) - self._usual,
            "block": np.empty(0),
            "since_alert": _CALM_ROWS + 1,
        }
        self._set_threshold(self.state)

    def _set_threshold(self, state: State) -> None:
        state["baseline"] = max(float(np.sort(state["means"])[len(state["means"]) // 2]), self._usual)
        high = float(np.partition(state["history"], rank := int(_HIGH * len(state["history"])))[rank])
        margin = min(max(_TIMES * high, _LEAST_MARGIN * self._unit), _MOST_MARGIN * self._unit) / self._sensitivity
        state["threshold"] = state["baseline"] + margin

    def _close_block(self, state: State) -> None:
        state["history"] = np.concatenate((state["history"], state["block"] - state["baseline"]))[-_HISTORY:]
        state["means"] = np.append(state["means"][1:], state["block"].mean())
        self._set_threshold(state)

    def _within_block(self, state: State, scores: list[float]) -> list[float]:
        level, since_alert, thresholds = float(state["threshold"]), int(state["since_alert"]), []
        for score in scores:
            thresholds.append(level + _CALM_RISE * self._unit if 0 < since_alert <= _CALM_ROWS else level)
            since_alert = 0 if score > thresholds[-1] else since_alert + (since_alert <= _CALM_ROWS)
        state["since_alert"] = since_alert
        return thresholds
