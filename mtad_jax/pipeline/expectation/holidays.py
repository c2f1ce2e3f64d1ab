"""What a channel does on a holiday. It is like a Sunday, unless training's holidays were otherwise.

Those may have been like their own weekday, or like neither, and then a line from Sunday's pattern describes them. Where
they were of several kinds, anything between the kinds is expected.
"""

import numpy as np

from mtad_jax.pipeline import robust
from mtad_jax.support.constants import Constants
from mtad_jax.support.trees import Arrays


def like_sundays(channels: int) -> Arrays:
    """`kinds` marks Sunday, the weekday and the `line`, which has an offset and a gain."""
    return {"kinds": np.tile([[True], [False], [False]], channels), "line": np.zeros((2, channels))}


def bounds(params: Arrays, sunday: np.ndarray, weekday: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The low and the high end of the expectation, from those ends of the two patterns."""
    (offset, gain), kinds = (np.moveaxis(params[name], -2, 0) for name in ("line", "kinds"))
    patterns = zip(kinds, (sunday, weekday, offset + gain * sunday), strict=True)
    ends = np.concatenate([np.where(is_seen, pattern, np.nan) for is_seen, pattern in patterns])
    return np.fmin.reduce(ends), np.fmax.reduce(ends)


def fit_holidays(
    left: np.ndarray, sunday: np.ndarray, weekday: np.ndarray, days: np.ndarray, noise: np.ndarray, auto: Constants
) -> Arrays:
    """From the holidays' (row, channel) readings about their level, with both patterns and each row's day."""
    day = np.unique(days, return_inverse=True)[1]

    def errors(pattern: np.ndarray) -> np.ndarray:
        return np.array([robust.mean(np.square(left - pattern)[day == number]) for number in range(day.max() + 1)])

    as_sunday, as_weekday = errors(sunday), errors(weekday)
    is_odd = np.minimum(as_sunday, as_weekday) > np.square(auto.far * noise) * auto.gain
    given, found = (np.where(is_odd[day] & ~np.isnan(left), part, np.nan) for part in (sunday, left))
    centred = given - robust.mean(given)
    gain = robust.mean(centred * found) / (robust.mean(centred**2) + np.square(noise) + 1e-300)
    offset = robust.mean(found - gain * given)
    votes = np.array(
        [
            ~is_odd & (as_sunday < auto.gain * as_weekday),
            ~is_odd & (as_weekday < auto.gain * as_sunday),
            is_odd & (errors(offset + gain * sunday) < auto.gain * np.minimum(as_sunday, as_weekday)),
        ]
    ).sum(1)
    votes[0] += votes.sum(0) < 2  # one day doesn't show that holidays are never like Sundays
    return {"kinds": votes > 0, "line": np.array([offset, gain])}
