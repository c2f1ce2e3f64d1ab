"""Days and weeks as seconds, and when clocks are changed."""

import re

import numpy as np

from mtad_jax.errors import require

HOUR, DAY = 3600, 86_400
WEEK = 7 * DAY
_FIRST_SATURDAY_NOON = 2.5 * DAY  # of 1970
_WORDS = {"sec": 1, "second": 1, "min": 60, "minute": 60, "hr": HOUR, "hour": HOUR, "day": DAY, "week": WEEK}
_WORDS |= {"year": 365 * DAY}
DURATIONS = _WORDS | {f"{word}s": seconds for word, seconds in _WORDS.items()} | {"h": HOUR, "d": DAY}
_TYPED = DURATIONS | {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "cs": 1e-2, "s": 1, "hs": 1e2, "ks": 1e3}
_TYPED |= {"m": 60, "w": WEEK, "y": 365 * DAY}


def parse_duration(text: object, name: str) -> float:
    """The seconds in a time that a user typed for the flag or setting `name`.

    >>> [parse_duration(text, "--step") for text in ("1h30m", "1.5 hours", 15, "500ms")]
    [5400.0, 5400.0, 15.0, 0.5]
    """
    given = re.sub(r"^([\d.]+)$", r"\1s", re.sub(r"(?<![\d\s])\s+|\s+(?![\d\s])", "", str(text)))
    part = rf"(\d{{1,18}}(?:\.\d+)?|\.\d+)({'|'.join(sorted(_TYPED, key=len, reverse=True))})"
    require(re.fullmatch(f"({part})+", given), f"{name} takes a time such as 30s, 5m, 12h or 14d, not {text!r}.")
    return sum(float(number) * _TYPED[unit] for number, unit in re.findall(part, given))


def median_step(seconds: np.ndarray) -> float:
    """From a row's time to the next one's, where that is later. NaN if it never is."""
    steps = (steps := np.diff(seconds))[steps > 0]
    return float(np.median(steps)) if len(steps) else np.nan


def is_date(seconds: float) -> bool:
    """Whether a time is seconds since 1970, from 1973 on, and not a count of something else."""
    return bool(1e8 < seconds < 1e11)


def near_clock_change(seconds: np.ndarray) -> np.ndarray:
    """Marks Saturday noon to Sunday noon of the weekends on which Europe, America or Oceania may change the clocks.

    >>> near_clock_change(np.array(["2025-10-26T02", "2025-10-27T02", "2025-01-05"], "M8[s]").astype(float)).tolist()
    [True, False, False]
    """
    week, within = np.divmod(np.clip(seconds, 0, 1e11) - _FIRST_SATURDAY_NOON, WEEK)
    if not (is_weekend := within < DAY).any():
        return is_weekend
    sunday = (7 * week + 3).astype("M8[D]")
    month = sunday.astype("M8[M]")
    date = 100 * (month.astype(int) % 12 + 1) + (sunday - month).astype(int) + 1
    return is_weekend & (((date >= 308) & (date <= 407)) | ((date >= 924) & (date <= 1107)))


def clock_changes(start: float, stop: float) -> np.ndarray:
    """The Sunday mornings between two times on which the clocks may have changed, within a year or so of the first."""
    mornings = (start // WEEK + np.arange(60)) * WEEK + 3 * DAY + 2 * HOUR
    return mornings[(mornings > start) & (mornings < stop) & near_clock_change(mornings)]


def is_clock_change(before: np.ndarray, after: np.ndarray, interval: float | np.ndarray) -> np.ndarray:
    """Marks steps between local times that are an hour longer or shorter than `interval` because clocks changed."""
    by_an_hour = np.abs(np.abs(after - before - interval) - HOUR) <= np.minimum(interval, HOUR) / 2
    return by_an_hour & near_clock_change(after) & (after % DAY <= 4 * HOUR + interval)


def _counted(count: float, unit: str) -> str:
    return f"{count:,g} {unit}{'s' * (count != 1)}"


def duration(seconds: float) -> str:
    """In whole numbers of at most two units, from a few seconds up.

    >>> [duration(seconds) for seconds in (1 / 64, 62, 300, 5400, 20_700, DAY - 10, 3.1 * DAY)]
    ['0.0156 seconds', '62 seconds', '5 minutes', '90 minutes', '5 hours 45 minutes', '1 day', '3 days 2 hours']
    """
    if not 120 <= seconds < np.inf:
        return "1 minute" if round(seconds, 1) == 60 else _counted(float(f"{seconds:.3g}"), "second")
    minutes = round(seconds / 60)
    if minutes < 120 and minutes != 60:
        return _counted(minutes, "minute")
    if minutes >= 48 * 60 or minutes == 24 * 60:
        counts, units = divmod(round(minutes / 60), 24), ("day", "hour")
    else:
        counts, units = divmod(minutes, 60), ("hour", "minute")
    return " ".join(_counted(count, unit) for count, unit in zip(counts, units, strict=True) if count)
