"""Checks the arrays that a user gives to the metrics."""

import numpy as np
from numpy.typing import ArrayLike

from mtad_jax.errors import InputError, listing, require


def per_row(name: str, values: ArrayLike) -> np.ndarray:
    """As floats, with one axis."""
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers, one for each row: {error}.") from error
    array = array[:, 0] if array.shape[1:] == (1,) else array
    require(array.ndim == 1, f"{name} must have one value for each row, and have the shape {array.shape}.")
    return array


def as_flags(name: str, values: ArrayLike) -> np.ndarray:
    """0 is normal, and any whole number above it is an anomaly, so that faults may be numbered.

    >>> as_flags("labels", [0, 1, 2]).tolist()
    [False, True, True]
    """
    array = per_row(name, values)
    require(
        not ((array == -1).any() and np.isin(array, (-1, 1)).all()),
        f"{name} hold -1, which scikit-learn gives to an outlier, and other tools to a normal row. Pass 1 for an "
        f"anomaly and 0 otherwise: for scikit-learn's, pass {name} == -1.",
    )
    odd = np.unique(array[~(np.isfinite(array) & (array >= 0) & (array == np.round(array)))])
    require(not len(odd), f"{name} must be 1 for an anomaly and 0 otherwise, and hold {listing(odd, 3)}.")
    return array > 0
