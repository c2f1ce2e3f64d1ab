"""One model for a fleet whose members come and go. Their rows are laid end to end, and fitted as one entity's."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mtad_jax.pipeline import robust
from mtad_jax.pipeline.preprocessing.counters import find_counters

_ENOUGH_ROWS, _FEWEST_ENTITIES = 50_000, 8


class TrainingRows(NamedTuple):
    values: np.ndarray
    usable: np.ndarray
    seconds: np.ndarray | None
    texts: np.ndarray | None


def _representatives(entities: Mapping[str, TrainingRows]) -> list[TrainingRows]:
    """As many as make enough rows, each the one whose usual readings are least like those chosen before it."""
    members = list(entities.values())
    ranges = np.array([robust.quantiles(robust.sample(rows.values[rows.usable]), 0.1, 0.9) for rows in members])
    centred = (ranges - robust.median(ranges)) / (np.ptp(np.nan_to_num(ranges), axis=(0, 1)) + 1e-300)
    places = np.nan_to_num(centred, posinf=1, neginf=-1).reshape(len(members), -1)
    chosen, distance = [int(np.linalg.norm(places, axis=1).argmin())], np.full(len(members), np.inf)
    while len(chosen) < len(members):
        if len(chosen) >= _FEWEST_ENTITIES and sum(len(members[index].values) for index in chosen) >= _ENOUGH_ROWS:
            break
        distance = np.minimum(distance, np.linalg.norm(places - places[chosen[-1]], axis=1))
        distance[chosen] = -1
        chosen.append(int(distance.argmax()))
    return [members[index] for index in sorted(chosen)]


def _with_counters_joined(tables: list[np.ndarray]) -> list[np.ndarray]:
    """Each entity's counters go on from the last one's, so that they are still found to be counters."""
    votes = np.bincount(np.concatenate([*map(find_counters, tables)]), minlength=tables[0].shape[1])
    tables = [table.copy() for table in tables]
    for channel in np.flatnonzero(2 * votes > len(tables)):
        last = 0.0
        for column in (table[:, channel] for table in tables):
            if len(known := np.flatnonzero(np.isfinite(column))):
                before_reset = slice(0, np.append(known[1:][np.diff(column[known]) < 0], len(column))[0])
                column[before_reset] += last - column[known[0]]
                last = float(column[known[-1]])
    return tables


def end_to_end(entities: Mapping[str, TrainingRows]) -> TrainingRows:
    """The first row of each entity isn't usable, so that no window spans two. The latest entity comes last."""
    members = sorted(_representatives(entities), key=lambda rows: 0 if rows.seconds is None else rows.seconds[-1])
    values = np.concatenate(_with_counters_joined([np.asarray(rows.values, float) for rows in members]))
    usable = np.concatenate([np.r_[False, rows.usable[1:]] for rows in members])
    seconds, texts = (
        None if any(part is None for part in parts) else np.concatenate(parts)
        for parts in list(zip(*members, strict=True))[2:]
    )
    return TrainingRows(values, usable, seconds, texts)
