"""One entity as the report sees it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mtad_jax.scoring.diagnosis import Event


class Subject(NamedTuple):
    """Arrays have a row for each point in time, in order."""

    name: str
    channels: Sequence[str]  # the columns of `values`
    targets: Sequence[str]  # the columns of `contribution`
    values: np.ndarray
    score: np.ndarray
    threshold: np.ndarray
    is_anomaly: np.ndarray
    contribution: np.ndarray
    events: Sequence[Event]
    reason: Callable[[Event], str]
    usual: Callable[[Any, int], tuple[np.ndarray, np.ndarray]]  # the low and high ends, for some rows of a channel
    times: Callable[[Any], list[str]]  # of the given rows, as the user wrote them
    attention: Callable[[Event], Mapping[str, tuple[np.ndarray, np.ndarray]]]  # each map before and during it
    units: Mapping[str, str]
    labels: np.ndarray | None = None
    metrics: Mapping[str, float | None] | None = None
