"""What `auto` needs from a view."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array

from mtad_jax.models.contract import Params, View


class ViewFunctions(NamedTuple):
    """Pure functions over the view's own parameters.

    - `zero()` gives parameters of the right shapes.
    - `solve(series, use)` fits the rows of (time, channel) that `use` marks.
    - `residual(params, batch)` maps (batch, window + 1, channel) to the last rows' (batch, target) errors.
    - `forecasts` are the view's named outputs, each from parameters and (batch, window, channel).
    """

    view: View
    zero: Callable[[], Params]
    solve: Callable[[Array, Array], Params]
    residual: Callable[[Params, Array], Array]
    forecasts: dict[str, Callable[[Params, Array], Array]] = {}  # noqa: RUF012
