"""The kinds of gross alert that labels have called normal. A tuning may silence those, and no other gross one."""

import numpy as np

from mtad_jax.pipeline.controls.head import ALIKE, is_gross
from mtad_jax.support.constants import Constants
from mtad_jax.tuning.examples import Part

_MOST_ROWS, _MOST_KINDS = 2000, 100
_SAME = (1 + ALIKE) / 2


def harmless_kinds(parts: list[Part], auto: Constants) -> tuple[np.ndarray, np.ndarray]:
    """A greedy cover of those rows' signatures, and the farthest that a channel went in each kind."""
    chosen = [
        part.features._replace(values=part.features.values[is_gross(part.features) & part.counts & ~part.is_real])
        for part in parts
    ]
    signatures, sizes = (np.concatenate([getattr(rows, name) for rows in chosen]) for name in ("signature", "farthest"))
    stride = len(sizes) // _MOST_ROWS + 1
    signatures, sizes = signatures[::stride], np.maximum(sizes[::stride], auto.far)
    is_same, kinds, largest = signatures @ signatures.T >= _SAME, list[int](), []
    is_left, neighbours = np.ones(len(sizes), bool), is_same.sum(1)
    while len(kinds) < _MOST_KINDS and neighbours.max(initial=0):
        kinds.append(kind := int(neighbours.argmax()))
        largest.append(sizes[is_same[kind]].max())
        neighbours -= is_same[is_same[kind] & is_left].sum(0)
        is_left &= ~is_same[kind]
    return signatures[kinds], np.array(largest, np.float32)
