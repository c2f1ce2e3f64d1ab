"""What `auto` needs from a view, and what its views share."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mtad_jax.models.contract import Config, Params, View
from mtad_jax.settings import require_positive


@dataclass(frozen=True)
class AutoConfig(Config):
    """The defaults are format 1's. The preset turns on the later views."""

    window: int = 64
    own_lags: int = 16
    cross_lags: int = 4
    penalty: float = 1.0
    memories: int = 1024  # the most training windows that a view keeps
    cross: bool = True
    neighbours: bool = True  # over all targets at once
    factors: int | None = None  # that stand for the channels of a wide table
    relations: bool = False
    channel_neighbours: bool = False
    rhythm: bool = False
    wary: bool = False  # the fewer rows the cross forecast has for each weight, the larger its penalty
    switches: tuple[int, ...] = ()  # channels that neighbours and rhythm leave out. `Detector` finds them

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "own_lags", "cross_lags", "penalty", "memories", "factors")
        object.__setattr__(self, "switches", tuple(self.switches))


class ViewFunctions(NamedTuple):
    """Pure functions over the view's own parameters.

    - `zero()` gives parameters of the right shapes.
    - `solve(series, use)` fits the rows of (time, channel) that `use` marks.
    - `residual(params, rows)` maps (window + time, channel) to the last rows' (time, target) errors.
    - `forecasts` are the view's named outputs, each from parameters and (batch, window, channel).
    """

    view: View
    zero: Callable[[], Params]
    solve: Callable[[Array, Array], Params]
    residual: Callable[[Params, Array], Array]
    forecasts: dict[str, Callable[[Params, Array], Array]] = {}  # noqa: RUF012


def without_switches(
    build: Callable[[AutoConfig], ViewFunctions | None],
) -> Callable[[AutoConfig], ViewFunctions | None]:
    """A view that compares windows, on the other targets alone. Switches would crowd its memories, and get 0."""

    def built(config: AutoConfig) -> ViewFunctions | None:
        kept = [place for place, channel in enumerate(config.target_indices) if channel not in config.switches]
        if len(kept) in (0, config.outputs):
            return build(config)
        if not (
            view := build(dataclasses.replace(config, targets=tuple(config.target_indices[place] for place in kept)))
        ):
            return None

        def residual(params: Params, rows: Array) -> Array:
            return (
                jnp.zeros((len(rows) - config.window, config.outputs))
                .at[:, jnp.array(kept)]
                .set(view.residual(params, rows))
            )

        return view._replace(residual=residual)

    return built


def spread_windows(config: Config, series: Array, use: Array, count: int) -> Float[Array, "batch time target"]:
    """Windows, with the row that follows each, spread evenly over the used rows."""
    rank = jnp.cumsum(use.astype(jnp.int32))
    wanted = jnp.linspace(1, rank[-1].astype(jnp.float32), count).astype(jnp.int32)
    return config.select(series)[jnp.searchsorted(rank, wanted)[:, None] + jnp.arange(-config.window, 1)[None]]


def doublings(config: Config) -> int:
    """Of the longest span of which a window holds one and a half."""
    return max(2 * config.window // 3, 1).bit_length() - 1


def by_doubling(step: Callable[[Any, Any], tuple[Any, Any]], start: Any, times: int) -> tuple[Any, Any]:
    """Scan `step(now, earlier)`, where `earlier` is `now` from 1, 2, 4 and so on rows before.

    That gives statistics over long trailing spans in a few passes. The first rows wrap round, and mean nothing.

    >>> by_doubling(lambda now, earlier: (now + earlier, None), jnp.arange(5), 2)[0][3:].tolist()
    [6, 10]
    """

    def double(now: Any, rows: Array) -> tuple[Any, Any]:
        return step(now, jax.tree.map(lambda part: jnp.roll(part, rows, axis=0), now))

    return jax.lax.scan(double, start, 2 ** jnp.arange(times))
