"""Suiting the window to a fleet's training rows. An entity with far fewer than the others shrinks nobody's."""

from collections.abc import Mapping, Sequence

import numpy as np

from mtad_jax.errors import listing
from mtad_jax.pipeline.preprocessing.learnt import LEAST_WINDOWS
from mtad_jax.settings import Settings
from mtad_jax.support.progress import log
from mtad_jax.support.spans import runs

_ROWS_PER_WINDOW = 4  # fewer training rows than this many windows, and the window shrinks
_NEW_ENTITY = 0.1  # of the usual entity's rows


def longest_stretches(usable: Mapping[str, np.ndarray]) -> dict[str, int]:
    return {name: int(np.diff(runs(mask)).max(initial=0)) for name, mask in usable.items()}


def with_fitting_window(settings: Settings, lengths: Sequence[int]) -> Settings:
    """`lengths` are the whole fleet's longest stretches."""
    least = _NEW_ENTITY * np.median(lengths)
    fitting = max(min(rows for rows in lengths if rows >= least) // _ROWS_PER_WINDOW, 2)
    if settings.model.window <= fitting:
        return settings
    log.warning("there are few training rows, so the window is %d, not %d.", fitting, settings.model.window)
    return settings.override({"model.window": fitting})


def left_out(stretches: Mapping[str, int], lengths: Sequence[int], window: int) -> list[str]:
    """The entities that lack the rows for this window, unless the whole fleet does."""
    needed = window + LEAST_WINDOWS
    short = [name for name, rows in stretches.items() if rows < needed <= max(lengths)]
    if short:
        log.warning("too few rows to learn from, and so left out: %s", listing(short))
    return short
