"""Which entities share a padded array, in training and in scoring alike."""

from collections.abc import Callable, Iterator

import numpy as np

_MOST_PADDING = 0.25  # of a group's array


def similar_lengths(
    rows: np.ndarray, most: Callable[[int], int] | None = None, harmless: float = 0
) -> Iterator[np.ndarray]:
    """Groups of indices, longest first, without the entities that have no rows.

    A group's padding is at most a quarter of its array, or `harmless` rows. `most(longest)` limits its size.

    >>> [group.tolist() for group in similar_lengths(np.array([90, 10, 0, 100]))]
    [[3, 0], [1]]
    """
    order = (-rows).argsort(kind="stable")[: np.count_nonzero(rows)]
    while len(order):
        longest = int(rows[order[0]])
        group = order[: max(most(longest), 1)] if most else order
        allowed = np.maximum(_MOST_PADDING * longest * np.arange(1, len(group) + 1), harmless)
        yield (group := group[(longest - rows[group]).cumsum() <= allowed])
        order = order[len(group) :]
