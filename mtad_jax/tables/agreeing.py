"""One layout and one order for a folder whose files several hosts have read, each its own."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from mtad_jax.errors import require
from mtad_jax.tables.options import Layout, key
from mtad_jax.tables.table import IN_TWO_FILES, Part
from mtad_jax.tables.timeline import ALIKE_STEPS, REGULAR_SHARE


def _interval(intervals: Sequence[float | None], rows: Sequence[int]) -> float | None:
    known, weights = np.array(intervals, float), np.array(rows)
    order = np.argsort(known)  # NaN last
    typical = known[order][np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]
    keeping = weights[np.isclose(known, typical, rtol=ALIKE_STEPS, atol=0)].sum()
    return float(typical) if keeping >= REGULAR_SHARE * weights.sum() else None


def common_layout(layouts: Sequence[Layout], rows: Sequence[int]) -> Layout:
    """As for the files of one host: the first's, with the channels of all, and the interval that most rows keep to.

    >>> first, second = Layout(("a",), interval=60), Layout(("A", "b"), interval=30, units={"b": "V"})
    >>> agreed = common_layout([first, second], rows=[100, 900])
    >>> agreed.channels, agreed.interval, agreed.units
    (('a', 'b'), 30.0, {'b': 'V'})
    """
    channels: dict[str, str] = {}
    for name in (name for layout in layouts for name in layout.channels):
        channels.setdefault(key(name), name)
    units = {channels[key(name)]: unit for layout in reversed(layouts) for name, unit in layout.units.items()}
    interval = _interval([layout.interval for layout in layouts], rows)
    return dataclasses.replace(layouts[0], channels=tuple(channels.values()), units=units, interval=interval)


def parts_in_order(by_host: Sequence[Mapping[str, Part]]) -> dict[str, Part]:
    """The files were dealt to the hosts in turn."""
    rounds = itertools.zip_longest(*(parts.items() for parts in by_host))
    return {name: Part(*part) for name, part in filter(None, itertools.chain(*rounds))}


def entities_in_order(by_host: Sequence[Mapping[str, Part]]) -> list[str]:
    entities: dict[str, None] = {}
    for name in (name for part in parts_in_order(by_host).values() for name in part.entities):
        require(name not in entities, IN_TWO_FILES.format(name))
        entities[name] = None
    return list(entities)
