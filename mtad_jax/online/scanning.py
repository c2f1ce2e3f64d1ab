"""Finds the rows of one table that are fit to learn from, when there is no separate training data."""

from collections.abc import Callable, Mapping

import numpy as np
import scipy

from mtad_jax.online.detection import score_series
from mtad_jax.pipeline.fleet import Fleet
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
    spans = {
        part: (entities[name], rows[0], rows[-1]) for part, (name, rows) in blocks.items() if part in fleet.entities
    }
    pieces = {part: series.between(first, last + 1) for part, (series, first, last) in spans.items()}
    with progress("scanning", sum(len(piece.values) for piece in pieces.values())) as advance:
        traces = score_series(fleet, pieces, hindsight=True, advance=advance)
    for part, trace in traces.items():
        (series, first, last), found = spans[part], trace.severity.copy()
        for event in trace.conditions:
            found[max(event.start, 0) : event.end + 1] += event.kind in ("stuck", "missing", "new-value")
        first = int(series.place[series.place >= first].min(initial=last))
        suspicion[blocks[part][0]][first : first + len(found)] = found
    widened = {name: scipy.ndimage.maximum_filter1d(found, 2 * _MARGIN + 1) for name, found in suspicion.items()}
    return {name: usable[name] & (found <= np.quantile(found, 1 - _MOST_SUSPECT)) for name, found in widened.items()}
