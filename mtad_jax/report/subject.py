"""One entity as the report and the dashboard see it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np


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
    usual: Callable[[Any, int], tuple[np.ndarray, np.ndarray]]  # the low and high ends, for some rows of a channel
    units: Mapping[str, str]
    seconds: np.ndarray | None = None
    sample_time: str = ""  # as the user wrote it, which tells how to label the time axis
    labels: np.ndarray | None = None
    metrics: Mapping[str, float | None] | None = None
    zone: str | None = None  # of the times, where they name none themselves
