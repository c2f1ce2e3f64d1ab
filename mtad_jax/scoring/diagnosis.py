"""Alerts joined into events, each with the channels to blame."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mtad_jax.errors import require
from mtad_jax.support.spans import runs

TOP_CHANNELS = 3


@dataclass(frozen=True)
class Event:
    """Rows `start` to `end`, both included. `blame` maps channels to their share of the score, largest first."""

    start: int
    end: int
    peak: int
    severity: float
    blame: dict[str, float]


def severity(score: np.ndarray, threshold: np.ndarray) -> np.ndarray:
    """The share of the score that lies above the threshold: 0 at the threshold, and 0.5 at twice it."""
    return np.clip((score - threshold) / np.maximum(score, 1e-30), 0, 1)


def top_channels(contribution: np.ndarray) -> np.ndarray:
    return np.argsort(-contribution, axis=1, kind="stable")[:, :TOP_CHANNELS]


def find_events(
    is_anomaly: np.ndarray,
    severities: np.ndarray,
    contribution: np.ndarray,
    channels: Sequence[str],
    min_duration: int = 1,
    merge_gap: int = 0,
) -> list[Event]:
    """Join alerts that at most `merge_gap` rows separate, then drop events of fewer than `min_duration` rows."""
    require(
        min_duration >= 1 and merge_gap >= 0, "the minimum duration must be 1 or more, and the merge gap 0 or more."
    )
    events = []
    for start, stop in runs(is_anomaly, merge_gap).tolist():
        if stop - start >= min_duration:
            total = contribution[start:stop].sum(0, dtype=float)
            shares = total / max(total.sum(), 1e-30)
            blame = {channels[index]: float(shares[index]) for index in np.argsort(-shares, kind="stable")}
            peak = start + int(severities[start:stop].argmax())
            events.append(Event(start, stop - 1, peak, float(severities[peak]), blame))
    return events
