"""A spreadsheet's day numbers, under a heading that says that they are dates."""

import re

import numpy as np
import polars as pl

from mtad_jax.support.clocks import DAY
from mtad_jax.tables.options import key
from mtad_jax.tables.parsing.dates import as_times, from_day_numbers, time_kind
from mtad_jax.tables.parsing.header import TIME_NAME

_DATE_NAME = re.compile(
    r"(.*[ _@.-])?(date|datum|fecha|datetime|date[ _/]time|time ?stamp)([ _/(\[].*)?|日期|日付|дата"
)
_FIRST, _LAST = 25_569, 73_051  # 1970 and 2100
_USUAL_SECONDS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600)


def _numbers(column: pl.Series, low: float, high: float) -> pl.Series | None:
    for part in (column.head(20), column):  # most columns fail at once
        text = part.str.strip_chars().str.replace(",", ".") if part.dtype == pl.String else part
        values = text.cast(pl.Float64, strict=False) if text.dtype == pl.String or text.dtype.is_numeric() else None
        if values is None or values.count() < 0.9 * len(part) or not values.is_between(low, high).all():
            return None
    return values


def _is_dates(column: pl.Series, days: np.ndarray) -> bool:
    """Under a heading that only says time, they could be seconds, unless a usual interval lies between them."""
    steps = np.diff(np.unique(days[np.isfinite(days)]))
    if not len(steps):
        return bool(_DATE_NAME.fullmatch(key(column.name)))
    even = np.isclose(steps, step := np.median(steps), rtol=0.05).mean() > 0.7
    if _DATE_NAME.fullmatch(key(column.name)):
        return bool(even or (np.diff(days) >= 0).mean() > 0.95)
    return bool(even and step < 0.05 and np.isclose(step * DAY, _USUAL_SECONDS, rtol=0.002).any())


def with_dates(frame: pl.DataFrame, time_column: str | None) -> pl.DataFrame | None:
    """None if there is no such column. A column of fractions of a day, under a time heading, is added to it."""
    headed = [
        column
        for column in frame
        if _DATE_NAME.fullmatch(key(column.name)) or TIME_NAME.fullmatch(key(column.name)) or key(column.name) == "data"
    ]
    if not time_column and any(
        column.dtype == pl.Datetime or time_kind(str(column.head(1).item())) == "both"
        for column in headed
        if len(column)
    ):
        return None
    for column in (dated for dated in headed if key(time_column or dated.name) == key(dated.name)):
        if (days := _numbers(column, _FIRST, _LAST)) is not None and _is_dates(column, days.to_numpy()):
            for clock in headed if (days % 1 == 0).all() else ():
                if (fraction := _numbers(clock, 0, 1)) is not None:
                    days, frame = days + fraction, frame.drop(clock.name)
                    break
            return frame.with_columns(as_times(from_day_numbers(days.to_numpy()), column.name))
    return None
