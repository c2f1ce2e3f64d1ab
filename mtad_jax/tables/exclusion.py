"""Leaving known-bad stretches out of training."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from mtad_jax.errors import require
from mtad_jax.support.alert_settings import ends_of
from mtad_jax.tables.ranges import Range, Timekeeping
from mtad_jax.tables.table import Table


def _range(table: Table, span: Any, date_order: str | None) -> Range:
    start, end = ends_of(span, "exclude", most=2)
    return Timekeeping.of(table, date_order).range(start, end, verb="exclude")


def is_met(table: Table, span: Any, date_order: str | None) -> bool:
    found = _range(table, span, date_order)
    return any(found.holds(series).any() for series in table.entities.values())


def rows_outside(table: Table, ranges: Iterable[Range]) -> dict[str, np.ndarray]:
    """Each entity's rows in time order, with those that fill gaps."""
    outside = {name: np.ones(len(series.values), bool) for name, series in table.entities.items()}
    for found in ranges:
        for name, series in table.entities.items():
            if found.is_of(name) and len(inside := series.place[found.holds(series)]):
                outside[name][inside.min() : inside.max() + 1] = False
    return outside


def usable_rows(
    table: Table, spans: Sequence[Any], date_order: str | None, maintenance: Sequence[tuple[str, str, str]] = ()
) -> dict[str, np.ndarray]:
    """Those outside the spans, each of which must hold some, and outside the maintenance windows."""
    spans = [spans] if isinstance(spans, str) else spans
    for span in spans:
        require(
            is_met(table, span, date_order), f"no training row lies in the excluded range {span!r}. Check its times."
        )
    windows = Timekeeping.of(table, date_order).windows(maintenance)
    return rows_outside(table, [*(_range(table, span, date_order) for span in spans), *windows])
