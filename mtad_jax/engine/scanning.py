"""Finds the rows of one table that are fit to learn from, when there is no separate training data."""

from collections.abc import Callable, Mapping

import numpy as np
import scipy

from mtad_jax.engine.detection import scored, with_hindsight
from mtad_jax.engine.fleet import Fleet
from mtad_jax.engine.monitor import Monitor
from mtad_jax.support.progress import progress
from mtad_jax.tables import Series

_BLOCKS = 4
_LEAST_ROWS = 48
_MOST_SUSPECT = 0.3  # of the rows
_MARGIN = 10  # rows

Fit = Callable[[Mapping[str, Series], Mapping[str, np.ndarray]], Fleet]


def trusted_rows(entities: Mapping[str, Series], usable: Mapping[str, np.ndarray], fit: Fit) -> dict[str, np.ndarray]:
    """`usable`, less the rows that alert or have a condition under a model of the other quarters of their series."""
    blocks = {
        f"{name}, part {number}": (name, rows)
        for name, series in entities.items()
        if usable[name].sum() >= _LEAST_ROWS
        for number, rows in enumerate(np.array_split(np.flatnonzero(usable[name]), _BLOCKS), 1)
    }
    others = {
        part: usable[name] & ~np.isin(np.arange(len(usable[name])), rows) for part, (name, rows) in blocks.items()
    }
    if not blocks:
        return dict(usable)
    fleet = fit({part: entities[name] for part, (name, _) in blocks.items()}, others)
    suspicion = {name: np.zeros(len(mask)) for name, mask in usable.items()}
    with progress("scanning", len(fleet.entities)) as advance:
        for part in fleet.entities:
            name, rows = blocks[part]
            block = entities[name].between(rows[0], rows[-1] + 1)
            first = int(entities[name].place[entities[name].place >= rows[0]].min(initial=rows[-1]))
            if len(block.values):
                trace = with_hindsight(fleet, scored(Monitor(fleet, part), part, block, lambda rows: None))
                own = trace.severity.copy()
                for one in trace.holdings:
                    own[max(one.since, 0) : one.stop] += one.kind in ("stuck", "missing", "new-value")
                suspicion[name][first : first + len(own)] = own
            advance(1)
    widened = {name: scipy.ndimage.maximum_filter1d(one, 2 * _MARGIN + 1) for name, one in suspicion.items()}
    return {name: usable[name] & (one <= np.quantile(one, 1 - _MOST_SUSPECT)) for name, one in widened.items()}
