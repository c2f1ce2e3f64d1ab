"""Runs a model over a series in fixed-size chunks, so that memory doesn't grow with rows x window."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Array

from mtad_jax.models.contract import Errors, Model, Params, parameter_shapes
from mtad_jax.parallel import devices
from mtad_jax.parallel.compiled import Compiled
from mtad_jax.support.machine import core_count
from mtad_jax.support.trees import nbytes

POSITIONS = 2**30  # after which they start again, to fit in 32 bits
_CPU_TILE, _ACCELERATOR_TILE = 63, 1023  # rows at once; with a forecast's extra window, a power of two
_CLOSED_FORM_TILE = 256  # they keep no activations for each window, and share work between rows
_WORTH_OPTIMISING = 2**16  # bytes of parameters, from which a closed form gains more in running than compiling costs
_ROWS_PER_DISPATCH = 2048  # on each device, or 8 tiles if that is more
_TILES_WORTH_A_DEVICE = 16
_cores = functools.cache(core_count)


def _most_tiles(tile: int) -> int:
    return max(_ROWS_PER_DISPATCH // tile, 8)


def _devices_for(tiles: int) -> int:
    """As many as have work, in coarse steps because each number is compiled anew. CPU devices share the cores."""
    available = min(devices.mesh().size, _cores()) if devices.on_cpu() else devices.mesh().size
    wanted = 2 if tiles > 1 else 1
    while wanted * _TILES_WORTH_A_DEVICE < tiles:
        wanted *= 4
    return min(wanted, available)


def first_errors(of_item: Callable[[Array], Errors], count: Array, most: int) -> Errors:
    """Those of the first `count` items, stacked and then zero up to `most`, so that one program serves any count."""
    once = jax.jit(of_item)  # traced once, for its shapes and for the loop

    def fill(index: Array, errors: Errors) -> Errors:
        return jax.tree.map(lambda whole, part: whole.at[index].set(part), errors, once(index))

    empty = jax.tree.map(lambda part: jnp.zeros((most, *part.shape), part.dtype), once.eval_shape(count))
    return jax.lax.fori_loop(np.int32(0), count, fill, empty)


@functools.lru_cache(maxsize=16)
def _chunk_scorer(model: Model, tile: int, device_count: int) -> Compiled:
    most = _most_tiles(tile)

    def on_device(params: Params, chunk: Array, position: Array, tiles: Array) -> Errors:
        def of_tile(index: Array) -> Errors:
            rows = jax.lax.dynamic_slice_in_dim(chunk[0], index * tile, tile + model.config.window)
            return model.score(params, rows, position[0] + index * tile)

        return first_errors(of_tile, tiles[0], most)

    spec = PartitionSpec(devices.AXIS)
    brief = model.solve is not None and nbytes(parameter_shapes(model)) < _WORTH_OPTIMISING
    return devices.on_each_device(on_device, (PartitionSpec(), spec, spec, spec), device_count, brief=brief)


@functools.lru_cache(maxsize=16)
def _row_scorer(model: Model) -> Compiled:
    return Compiled(model.score, brief=model.solve is not None)


@functools.lru_cache(maxsize=16)
def _applier(model: Model) -> Compiled:
    return Compiled(model.apply)


class WindowScorer:
    """One entity's model on the devices. The rows of a long series are shared among them."""

    def __init__(self, model: Model, params: Params, tile: int | None = None) -> None:
        self._model, self._params = model, params
        on_cpu = _CPU_TILE if model.solve is None else _CLOSED_FORM_TILE
        self._tile = tile or (on_cpu if devices.on_cpu() else _ACCELERATOR_TILE)
        # On a CPU a call's own copy is quick, and keeping one for each of a thousand entities isn't cheap.
        replicate = functools.cache(functools.partial(devices.replicate, params))
        self._replicated = (lambda size: jax.device_get(params)) if devices.on_cpu() else replicate
        # Held here too, or a fleet with more shapes than the caches hold would compile at every step.
        self._of_one_row = _row_scorer(model)
        self._of_chunks = functools.cache(functools.partial(_chunk_scorer, model, self._tile))

    @functools.cached_property
    def _on_one_device(self) -> Params:
        return jax.device_put(self._params)

    def errors(self, rows: np.ndarray, position: int = 0) -> Errors:
        """The errors, as NumPy arrays, of the rows after the first `window`."""
        window, tile = self._model.config.window, self._tile
        count = len(rows) - window
        position %= POSITIONS
        if count == 1:  # a stream can't wait for a whole tile
            return jax.device_get(self._of_one_row(self._on_one_device, rows, np.int32(position)))

        pending, most, device_count = [], _most_tiles(tile), _devices_for(count // tile)
        score, params = self._of_chunks(device_count), self._replicated(device_count)
        for start in range(0, count, device_count * most * tile):
            needed = min(-(-(count - start) // tile), device_count * most)
            tiles = np.array([len(share) for share in np.array_split(np.arange(needed), device_count)], np.int32)
            firsts = (start + tile * (np.cumsum(tiles) - tiles)).astype(np.int32)
            chunks = rows.take(firsts[:, None] + np.arange(most * tile + window), axis=0, mode="clip")
            inputs = (chunks, firsts + np.int32(position), tiles)
            filled = (np.arange(most) < tiles[:, None]).ravel()
            pending.append((score(params, *inputs), filled))

        def joined(field: int) -> Array:
            parts = np.concatenate([np.asarray(errors[field])[filled] for errors, filled in pending])
            return parts.reshape(-1, *parts.shape[2:])[:count]  # type: ignore[return-value]

        return Errors(joined(0), joined(1))

    def attention(self, rows: np.ndarray, ends: np.ndarray, batch: int = 16) -> dict[str, np.ndarray]:
        """Each attention map, averaged over `batch` of the windows that end at `ends`."""
        picked = ends[np.linspace(0, len(ends) - 1, batch).round().astype(int)]
        windows = rows.take(picked[:, None] + np.arange(1 - self._model.config.window, 1), axis=0, mode="clip")
        outputs = _applier(self._model)(self._on_one_device, windows)
        return {name: np.asarray(maps).mean(0) for name, maps in outputs.items() if name.endswith("attention")}


def compile_scorer(model: Model, rows: int = 2) -> None:
    """For so many rows, ahead of need, so that another core can do it while the model is fitted."""
    params = jax.tree.map(lambda one: np.ones(one.shape, one.dtype), parameter_shapes(model))
    WindowScorer(model, params).errors(
        np.zeros((model.config.window + max(rows, 2), model.config.channels), np.float32)
    )
