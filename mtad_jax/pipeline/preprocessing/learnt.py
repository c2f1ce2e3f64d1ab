"""What preparation has learnt of an entity, as far as the rest of the package reads it."""

from typing import NamedTuple, Self

import numpy as np

from mtad_jax.support.trees import Arrays, under

LEAST_WINDOWS = 10


class Season(NamedTuple):
    """Of formats 1 and 2. The clock is in seconds if `timed`, and otherwise in rows from the end of training."""

    channels: np.ndarray
    profile: np.ndarray  # (slot, channel) about the channel's mean, over one cycle or a week of them
    noise: np.ndarray  # each channel's deviation from it
    weekly: np.ndarray  # whether each channel's days differ
    slot: np.ndarray  # its length on the clock
    origin: np.ndarray  # the time of a first slot
    timed: np.ndarray


class Preprocessing(NamedTuple):
    """The defaults say that nothing is known, as in format 1."""

    interval: np.ndarray = np.array(np.nan)  # the median step, in seconds
    last_second: np.ndarray = np.array(np.nan)
    counters: np.ndarray = np.empty(0, int)
    season: Season | None = None
    mean: np.ndarray = np.empty(0)
    usual: np.ndarray = np.empty((2, 0))  # each channel's low and high, without its season
    set_aside: np.ndarray = np.empty((0, 3), int)  # start, stop and channel
    set_aside_seconds: np.ndarray = np.empty((0, 2))

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        season = under("season", arrays)
        fields = {name: arrays[name] for name in cls._fields if name in arrays}
        return cls(**fields, season=Season(**season) if season else None)


def window_ends(usable: np.ndarray, window: int) -> np.ndarray:
    """The usable rows that have a whole usable window before them."""
    unusable_before = np.r_[0, np.cumsum(~usable)]
    return window + np.flatnonzero(unusable_before[window + 1 :] == unusable_before[: -window - 1])
