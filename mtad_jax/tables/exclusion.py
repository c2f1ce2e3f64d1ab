"""Leaving known-bad stretches out of training."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mtad_jax.errors import InputError, require
from mtad_jax.tables.parsing.dates import DAY, parse_time, time_kind
from mtad_jax.tables.table import Table


def _bounds(span: Any, order: str | None, fallback: str | None) -> tuple[float, float]:
    ends = span.split("..") if isinstance(span, str) else span
    hint = "Write it as START..END, with times like the table's, or row numbers from 0 if it has none."
    require(np.shape(ends) == (2,), f"can't exclude {span!r}. {hint}")
    start, end = ends
    try:
        first = -np.inf if start in ("", None) else parse_time(start, order, fallback)
        last = np.inf if end in ("", None) else parse_time(end, order, fallback)
    except InputError as error:
        raise InputError(f"can't exclude {span!r}: {error}. {hint}") from None
    return first, last + (DAY - 1e-3) * (time_kind(str(end)) == "date")


def _places(table: Table, span: Any, date_order: str | None) -> dict[str, np.ndarray]:
    """Those inside the span, of the entities that have any."""
    (first, last), found = _bounds(span, date_order, table.layout.date_order), {}
    for name, series in table.entities.items():
        times = series.place if series.seconds is None else series.seconds
        if len(inside := series.place[(times >= first) & (times <= last)]):
            found[name] = inside
    return found


def is_met(table: Table, span: Any, date_order: str | None) -> bool:
    return bool(_places(table, span, date_order))


def usable_rows(table: Table, spans: Sequence[Any], date_order: str | None) -> dict[str, np.ndarray]:
    """Each entity's rows outside the spans, which include both ends. An end that is a date includes all that day."""
    usable = {name: np.ones(len(series.values), bool) for name, series in table.entities.items()}
    for span in [spans] if isinstance(spans, str) else spans:
        places = _places(table, span, date_order)
        require(places, f"no training row lies in the excluded range {span!r}. Check its times.")
        for name, inside in places.items():
            usable[name][inside.min() : inside.max() + 1] = False
    return usable
