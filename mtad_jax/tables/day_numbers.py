"""A spreadsheet's day numbers, under a heading that says that they are dates."""

import re

import polars as pl

from mtad_jax.tables.dates import as_times, from_day_numbers
from mtad_jax.tables.header import TIME_NAME
from mtad_jax.tables.options import key

_DATE_NAME = re.compile(r"(.*[ _@.-])?(date|datum|fecha|datetime|date[ _/]time|time ?stamp)([ _(\[].*)?|日期|日付|дата")
_FIRST, _LAST = 25_569, 73_051  # 1970 and 2100


def _numbers(column: pl.Series, low: float, high: float) -> pl.Series | None:
    for part in (column.head(20), column):  # most columns fail at once
        text = part.str.strip_chars().str.replace(",", ".") if part.dtype == pl.String else part
        values = text.cast(pl.Float64, strict=False) if text.dtype == pl.String or text.dtype.is_numeric() else None
        if values is None or values.count() < 0.9 * len(part) or not values.is_between(low, high).all():
            return None
    return values


def with_dates(frame: pl.DataFrame, time_column: str | None) -> pl.DataFrame | None:
    """None if there is no such column. A column of fractions of a day, under a time heading, is added to it."""
    for column in frame:
        called_date = _DATE_NAME.fullmatch(key(column.name))
        if (
            called_date
            and key(time_column or column.name) == key(column.name)
            and (days := _numbers(column, _FIRST, _LAST)) is not None
        ):
            clocks = (one for one in frame if TIME_NAME.fullmatch(key(one.name)) and (days % 1 == 0).all())
            for clock in clocks:
                if (fraction := _numbers(clock, 0, 1)) is not None:
                    days, frame = days + fraction, frame.drop(clock.name)
                    break
            return frame.with_columns(as_times(from_day_numbers(days.to_numpy()), column.name))
    return None
