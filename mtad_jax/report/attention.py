"""A model's attention around an event."""

import numpy as np

from mtad_jax.online.trace import Trace
from mtad_jax.pipeline.fleet import Fleet
from mtad_jax.pipeline.preprocessing.filling import fill_gaps
from mtad_jax.pipeline.windows import WindowScorer

_WINDOWS_BEFORE = 16


def attention_around(fleet: Fleet, trace: Trace, start: int, end: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each map before and during the rows `start` to `end`, which are in time order."""
    fitted = fleet.entities[trace.model]
    first = max(start - fleet.model.config.window - _WINDOWS_BEFORE, 0)
    plain = trace.readings[first : end + 1] - (trace.context.season[first : end + 1] if trace.context else 0)
    if trace.context and "spread" in fitted.steps:
        plain = fitted.preprocessing.mean + (plain - fitted.preprocessing.mean) / (
            1 + trace.context.wider[first : end + 1]
        )
    values = fill_gaps(plain, fleet.settings.data, fitted.scaler.median)
    scorer, rows = WindowScorer(fleet.model, fitted.params), fitted.scaler.scale(values)
    rows = rows.clip(*fitted.steps["spread"]["bounds"]) if "spread" in fitted.steps else rows
    before = scorer.attention(rows, np.arange(start - _WINDOWS_BEFORE, start) - first)
    during = scorer.attention(rows, np.arange(start, end + 1) - first)
    return {name: (before[name], during[name]) for name in before}
