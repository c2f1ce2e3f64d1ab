"""Days and weeks as seconds, and when clocks are changed."""

import numpy as np

HOUR, DAY = 3600, 86_400
WEEK = 7 * DAY
_FIRST_SATURDAY_NOON = 2.5 * DAY  # of 1970


def is_date(seconds: float) -> bool:
    """Whether a time is seconds since 1970, from 1973 on, and not a count of something else."""
    return bool(1e8 < seconds < 1e11)


def near_clock_change(seconds: np.ndarray) -> np.ndarray:
    """Marks Saturday noon to Sunday noon of the weekends on which Europe, America or Oceania may change the clocks.

    >>> near_clock_change(np.array(["2025-10-26T02", "2025-10-27T02", "2025-01-05"], "M8[s]").astype(float)).tolist()
    [True, False, False]
    """
    week, within = np.divmod(np.clip(seconds, 0, 1e11) - _FIRST_SATURDAY_NOON, WEEK)
    sunday = (7 * week + 3).astype("M8[D]")
    month = sunday.astype("M8[M]")
    date = 100 * (month.astype(int) % 12 + 1) + (sunday - month).astype(int) + 1
    return (within < DAY) & (((date >= 308) & (date <= 407)) | ((date >= 924) & (date <= 1107)))


def clock_changes(start: float, stop: float) -> np.ndarray:
    """The Sunday mornings between two times on which the clocks may have changed, within a year or so of the first."""
    mornings = (start // WEEK + np.arange(60)) * WEEK + 3 * DAY + 2 * HOUR
    return mornings[(mornings > start) & (mornings < stop) & near_clock_change(mornings)]


def is_clock_change(before: np.ndarray, after: np.ndarray, interval: float) -> np.ndarray:
    """Marks steps between local times that are an hour longer or shorter than `interval` because clocks changed."""
    by_an_hour = np.abs(np.abs(after - before - interval) - HOUR) <= min(interval, HOUR) / 2
    return by_an_hour & near_clock_change(after) & (after % DAY <= 4 * HOUR + interval)


def duration(seconds: float) -> str:
    """
    >>> duration(300), duration(5400), duration(1 / 64), duration(DAY)
    ('5 minutes', '1.5 hours', '0.0156 seconds', '1 day')
    """
    units = {"day": DAY, "hour": HOUR, "minute": 60}
    name, size = next(((name, size) for name, size in units.items() if seconds >= size), ("second", 1))
    count = float(f"{seconds / size:.3g}")
    return f"{count:g} {name}{'s' * (count != 1)}"
