"""Lines up the labels that a user gives to `fit` or `tune` with a table's rows."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from mtad_jax.errors import InputError, listing, require, require_known
from mtad_jax.support.alert_settings import ends_of
from mtad_jax.support.by_channel import EVERY
from mtad_jax.support.progress import log
from mtad_jax.tables.formats.sources import table_files, to_sheet
from mtad_jax.tables.labels import labels_in
from mtad_jax.tables.options import ReadOptions
from mtad_jax.tables.ranges import Timekeeping, has_ranges, is_frame, listed_ranges, lists_no_range
from mtad_jax.tables.schema.records import LABEL, Records
from mtad_jax.tables.table import Series, Table

REAL, NORMAL, UNLABELLED = 1, 0, -1
_VERDICTS = {"real": REAL, "harmless": NORMAL, "new-normal": NORMAL}
_FORMS = "Give 0 or 1 for each row, {entity: those}, ranges of (start, end), or a file."

_ByEntity = dict[str, np.ndarray]  # a label for each input row


def label_column_in(labels: Any) -> str | None:
    """The name, if the labels are a column of the data and not a file or a range."""
    is_name = isinstance(labels, str) and ".." not in labels and not Path(labels).exists()
    return labels if is_name and not Path(labels).suffix[1:].isalpha() else None


def _verdict(given: Any) -> int:
    text = {"1": "real", "true": "real", "0": "harmless", "false": "harmless"}.get(str(given).lower(), str(given))
    require_known("verdict", text := text.strip().lower(), _VERDICTS)
    return _VERDICTS[text]


def _from_ranges(
    rows: Sequence[tuple], table: Table, entities: Mapping[str, Series], options: ReadOptions
) -> _ByEntity:
    """With verdicts, the other rows are unlabelled, as are ranges that have none. Where two overlap, real wins."""
    has_verdicts, clock = (
        any(verdict not in (None, "") for *_, verdict in rows),
        Timekeeping.of(table, options.date_order),
    )
    rows = [row for row in rows if row[3] not in (None, "") or not has_verdicts]
    labels = {
        name: np.full(len(series.row), UNLABELLED if has_verdicts else NORMAL) for name, series in entities.items()
    }
    empty = 0
    for start, end, entity, verdict in rows:
        found, label = (
            clock.range(start, end, entity if table.fleet else EVERY),
            _verdict(verdict) if has_verdicts else REAL,
        )
        names = [entity] if entity in entities else filter(found.is_of, entities)
        inside = {name: found.holds(entities[name]) for name in names}
        empty += not any(mask.any() for mask in inside.values())
        for name, mask in inside.items():
            labels[name][mask] = np.maximum(labels[name][mask], label)
    if empty:
        log.warning(
            "%d of the %d labelled ranges hold no row of the data. Check their times and entities.", empty, len(rows)
        )
    return labels


def _input_order(entities: Mapping[str, Series]) -> np.ndarray:
    return np.argsort(np.concatenate([series.row for series in entities.values()]), kind="stable")


def _from_rows(given: Any, entities: Mapping[str, Series]) -> _ByEntity:
    """Of all those entities' rows in input order. NaN leaves a row unlabelled."""
    order = _input_order(entities)
    try:
        numbers = np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError(f"can't read the labels. {_FORMS}") from None
    numbers = numbers[:, 0] if numbers.shape[1:] == (1,) else numbers
    whose = f" of {next(iter(entities))}" * (len(entities) == 1 and order.size != numbers.size)
    require(
        numbers.shape == order.shape, f"there are {numbers.size:,} labels for the {len(order):,} rows{whose}. {_FORMS}"
    )
    odd = np.setdiff1d(numbers[~np.isnan(numbers)], [0, 1])
    require(
        not len(odd),
        f"a label must be 0 for a normal row or 1 for an anomaly, not {listing(odd[:3])}.",
    )
    labels = np.empty(len(order), int)
    labels[order] = np.nan_to_num(numbers, nan=UNLABELLED)
    edges = np.cumsum([len(series.row) for series in entities.values()])
    return dict(zip(entities, np.split(labels, edges[:-1]), strict=True))


def _from_sheet(given: Any, table: Table, entities: Mapping[str, Series], options: ReadOptions) -> _ByEntity:
    if lists_no_range(given):
        return _from_ranges([], table, entities, options)
    of_labels = ReadOptions(date_order=options.date_order or table.layout.date_order)
    sheet = to_sheet(given, of_labels, "the labels")
    if has_ranges(sheet):
        return _from_ranges(listed_ranges(sheet, table.layout.entity_column), table, entities, options)
    order, all_series = _input_order(entities), list(entities.values())
    names = pl.Series("entity", np.repeat(list(entities), [len(series.row) for series in all_series])[order])
    seconds = np.concatenate([series.place if series.seconds is None else series.seconds for series in all_series])
    is_fleet = table.fleet and len(entities) == len(table.entities)
    rows = Records(
        pl.DataFrame({"row": order}),
        None,
        seconds[order].astype(float),
        names if is_fleet else None,
        None,
        table.layout,
        {},
    )
    return _from_rows(
        labels_in(sheet, rows, ReadOptions(date_order=of_labels.date_order, timezone=table.layout.timezone)), entities
    )


def _is_range(item: Any) -> bool:
    return (
        ".." in item if isinstance(item, str) else isinstance(item, Mapping) or (np.ndim(item) == 1 and len(item) > 1)
    )


def _as_row(item: Any) -> tuple:
    if isinstance(item, Mapping):
        return item.get("start"), item.get("end"), str(item.get("entity", EVERY)), item.get("verdict")
    start, end, verdict = (*ends_of(item, "read the labelled range"), None)[:3]
    return start, end, EVERY, verdict


def _of(given: Any, table: Table, entities: Mapping[str, Series], options: ReadOptions) -> _ByEntity:
    if label_column_in(given):
        hint = "It must hold 0 for a normal row and 1 for an anomaly, in every row."
        require(
            all(series.labels is not None for series in entities.values()), f"can't read the column {given!r}. {hint}"
        )
        return {name: np.asarray(series.labels, int) for name, series in entities.items()}
    if isinstance(given, str) and ".." in given and "/" not in given and not Path(given).exists():
        given = [given]
    if isinstance(given, str | Path) and Path(given).is_dir():
        given = table_files(Path(given))
    if isinstance(given, Mapping):
        for name in given:
            require_known("entity in the labels:", str(name), entities)
        found = (_of(own, table, {str(name): entities[str(name)]}, options) for name, own in given.items())
        return {name: labels for by_entity in found for name, labels in by_entity.items()}
    if isinstance(given, str | Path) or is_frame(given):
        return _from_sheet(given, table, entities, options)
    if isinstance(given, list | tuple | np.ndarray) and all(map(_is_range, given)):
        return _from_ranges([*map(_as_row, given)], table, entities, options)
    return _from_rows(given, entities)


def read_verdicts(labels: Any, table: Table, options: ReadOptions) -> dict[str, np.ndarray]:
    """`REAL`, `NORMAL` or `UNLABELLED` for each row in time order, of the entities that the labels cover.

    A row that only fills a gap takes the label of the row before it.
    """
    found = {}
    for name, given in _of(labels, table, table.entities, options).items():
        series = table.entities[name]
        placed = np.full(len(series.values), UNLABELLED, np.int8)
        np.maximum.at(placed, series.place, given.astype(np.int8))
        is_given = np.bincount(series.place, minlength=len(placed)) > 0
        found[name] = placed[np.maximum.accumulate(np.arange(len(placed)) * is_given)]
    return found


def with_label_column(options: ReadOptions, labels: Any) -> ReadOptions:
    """So that a column of labels is never read as a channel."""
    return dataclasses.replace(options, label_column=label_column_in(labels) or options.label_column)


def without_incidents(usable: Mapping[str, np.ndarray], labels: Any, table: Table, options: ReadOptions) -> _ByEntity:
    """Each entity's `usable` rows, less any that are labelled real."""
    verdicts = {} if labels is None else read_verdicts(labels, table, options)
    return {name: rows & (verdicts.get(name, NORMAL) != REAL) for name, rows in usable.items()}


def hint_at_labels(table: Table) -> None:
    name = next((name for name, reason in table.left_out.items() if reason == LABEL), None)
    if name and any(series.labels is not None and series.labels.any() for series in table.entities.values()):
        advice = f"To keep those rows from being learnt as normal, pass --labels {name}, or labels={name!r} in Python."
        log.warning("the column %r marks anomalies in the training rows. %s", name, advice)
