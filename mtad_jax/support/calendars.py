"""Which days are holidays: those of a country or a region, from the `holidays` package, and dates that a user lists."""

import datetime
import functools
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from mtad_jax.errors import InputError, require, require_known
from mtad_jax.support.clocks import DAY

_EPOCH = datetime.date(1970, 1, 1)
_SUNDAY = 3  # the first, in days since 1970
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def _region(code: str) -> str:
    import holidays  # it takes a tenth of a second

    country, _, region = re.sub(r"[_/ ]", "-", code.strip(), count=1).partition("-")
    regions = holidays.list_supported_countries()
    hint = "Give a code such as DE or US-CA, dates such as 2025-12-24, or a file of dates."
    require(country.upper() in regions, f"unknown holidays {code!r}. {hint}")
    known = {name.upper(): name for name in regions[country.upper()]}
    if region:
        require_known(f"region of {country.upper()}:", region.upper(), known)
    return country.upper() + (f"-{known[region.upper()]}" if region else "")


def _checked(item: Any) -> str:
    if not (found := _DATE.match(text := str(item).strip())):
        return _region(text)
    try:
        return datetime.date.fromisoformat(found[0]).isoformat()
    except ValueError:
        raise InputError(f"the holiday {text!r} isn't a date. Write it as 2025-12-24.") from None


def holiday_names(given: Any) -> tuple[str, ...]:
    """Codes and dates, in one spelling.

    >>> holiday_names("de-by, 2025-12-24"), holiday_names([datetime.datetime(2025, 1, 6)])
    (('DE-BY', '2025-12-24'), ('2025-01-06',))
    """
    if country := getattr(given, "country", None):  # one of the package's own calendars, which fill as they are asked
        given = [f"{country}-{given.subdiv}" if given.subdiv else country, *given]
    items = given.split(",") if isinstance(given, str) else given if isinstance(given, Iterable) else [given]
    return tuple(dict.fromkeys(_checked(item) for item in items if item is not None and str(item).strip()))


@functools.lru_cache(maxsize=256)
def _days_in(names: tuple[str, ...], year: int) -> np.ndarray:
    dates = [datetime.date.fromisoformat(name) for name in names if _DATE.fullmatch(name)]
    for country, _, region in (name.partition("-") for name in names if not _DATE.fullmatch(name)):
        import holidays

        dates.extend(holidays.country_holidays(country, region or None, year))
    return np.array([(date - _EPOCH).days for date in dates], int)


def is_holiday(clock: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    """For times on the wall clock, which may be NaN.

    >>> is_holiday(np.array(["2025-06-09T23", "2025-06-10T00", "NaT"], "M8[s]").astype(float), ("DE",)).tolist()
    [True, False, False]
    """
    days = (np.fmin(np.fmax(clock, 0), 1e11) // DAY).astype(int)
    years = np.unique(days.astype("M8[D]").astype("M8[Y]").astype(int)) + _EPOCH.year
    return np.isin(days, np.concatenate([_days_in(names, year) for year in years.tolist()])) & (days > 0)


def on_sunday(clock: np.ndarray) -> np.ndarray:
    """The same time of day on the Sunday that ends its week."""
    return clock + (_SUNDAY - clock // DAY) % 7 * DAY
