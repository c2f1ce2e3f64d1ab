"""A rolling threshold that follows slow drift, and is slow to learn from its own alerts."""

import numpy as np

from mtad_jax.thresholds.interface import BLOCK, Blockwise, State

_MARGIN = 3.3
_HISTORY = 10_000
_TAINTED = 0.2  # the share of alerts above which a block has to wait
_WAITING_ROOM = 3  # times the patience, in rows


class Adaptive(Blockwise):
    """`median + 3.3 (90th percentile - median) / sensitivity` of the last 10,000 scores, set every 50 rows.

    Blocks with many alerts wait for `3 * patience` rows before they join that history, so a sustained fault stays
    flagged. **New normal:** once `patience` of the waiting rows have alerted, they all join at once, and the history
    is cut until they make up a quarter of it.
    """

    def __init__(self, scores: np.ndarray, sensitivity: float, patience: int, resolution: float) -> None:
        self._sensitivity, self._patience, self._resolution = sensitivity, patience, resolution
        self.state = {
            "history": np.asarray(scores[-_HISTORY:], float),
            "block": np.empty(0),
            "waiting": np.empty(0),  # recent scores, with NaN for those of normal blocks
            "waiting_alerts": np.empty(0, bool),
        }
        self._set_threshold(self.state)

    def _set_threshold(self, state: State) -> None:
        median, high = np.quantile(state["history"], [0.5, 0.9])
        margin = max(_MARGIN * (high - median), self._resolution) / self._sensitivity
        state["threshold"] = np.array(median + margin)

    def _close_block(self, state: State) -> None:
        room = _WAITING_ROOM * self._patience + BLOCK
        block, history = state["block"], state["history"]
        alerts = block > state["threshold"]
        tainted = alerts.mean() > _TAINTED
        waiting = np.append(state["waiting"], np.where(tainted, block, np.nan))
        overdue, waiting = waiting[:-room], waiting[-room:]
        history = np.append(history, overdue[~np.isnan(overdue)])
        waiting_alerts = np.append(state["waiting_alerts"], alerts & tainted)[-room:]
        if not tainted:
            history = np.append(history, block)
        elif waiting_alerts.sum() >= self._patience:
            accepted = waiting[~np.isnan(waiting)]
            history = np.append(history, accepted)[-4 * len(accepted) :]
            waiting, waiting_alerts = waiting[:0], waiting_alerts[:0]
        state.update(history=history[-_HISTORY:], waiting=waiting, waiting_alerts=waiting_alerts)
        self._set_threshold(state)
