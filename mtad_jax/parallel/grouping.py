"""Which entities share a padded array, in training and in scoring alike."""

from collections.abc import Callable, Iterator

import numpy as np

_LEAST_FILLED = 0.75


def similar_lengths(
    rows: np.ndarray, most: Callable[[int], int] | None = None, harmless: float = 0
) -> Iterator[np.ndarray]:
    """Groups of indices, longest first, without the entities that have no rows.

    Each member has three quarters of its group's longest rows, unless the group's padding is within `harmless` rows.
    `most(longest)` limits a group's size.

    >>> [group.tolist() for group in similar_lengths(np.array([90, 10, 0, 100]))]
    [[3, 0], [1]]
    """
    order = (-rows).argsort(kind="stable")[: np.count_nonzero(rows)]
    while len(order):
        longest = int(rows[order[0]])
        group = order[: max(most(longest), 1)] if most else order
        fits = (rows[group] >= _LEAST_FILLED * longest) | ((longest - rows[group]).cumsum() <= harmless)
        yield (group := group[fits])
        order = order[len(group) :]
