"""One network for a whole fleet. Each device takes a part of every batch, and their gradients are averaged."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Array

from mtad_jax.layers.kernels import reverse_only
from mtad_jax.models.contract import Model
from mtad_jax.parallel import devices
from mtad_jax.parallel.compiled import Compiled
from mtad_jax.settings import Settings, TrainingConfig
from mtad_jax.training.descent import Descent
from mtad_jax.training.groups import Job, as_key, entity_seed, step_budget
from mtad_jax.training.step import TrainState, init_state, train_step

_BATCHES_A_STEP = 4  # of one entity's size
_STEPS_AT_ONCE, _VALUES_AT_ONCE = 32, 2**23


def budget(jobs: Sequence[Job], config: TrainingConfig) -> tuple[int, int]:
    """The steps and their batch size. Together they draw as many windows as a network for each entity would."""
    batches = min(len(jobs), _BATCHES_A_STEP)
    return math.ceil(sum(step_budget(job, config) for job in jobs) / batches), batches * config.batch_size


def draw(jobs: Sequence[Job], window: int, seed: int, step: int, size: int) -> np.ndarray:
    """A step's windows, with every entity as likely. Drawn on the host, so that no device need hold the fleet."""
    rng, offsets = np.random.default_rng([seed, step]), np.arange(-window, 1)
    owners, places = rng.integers(len(jobs), size=size), rng.random(size)
    batch = np.empty((size, window + 1, jobs[0].series.shape[1]), np.float32)
    for owner in np.unique(owners):
        job, own = jobs[owner], owners == owner
        batch[own] = job.series[job.ends[(places[own] * len(job.ends)).astype(int)][:, None] + offsets]
    return batch


@functools.lru_cache(maxsize=16)
def _functions(model: Model, config: TrainingConfig, size: int) -> tuple[Compiled, Compiled]:
    def advance(state: TrainState, batches: Array, key: Array, count: Array, total: Array) -> TrainState:
        own_key = jax.random.fold_in(as_key(key), jax.lax.axis_index(devices.AXIS))

        def step(index: Array, state: TrainState) -> TrainState:
            with reverse_only():
                key = jax.random.fold_in(own_key, state.step + 1)
                return train_step(model, config, state, batches[0, index], key, total, axis_name=devices.AXIS)[0]

        return jax.lax.fori_loop(0, count, step, state)

    whole, parted = PartitionSpec(), PartitionSpec(devices.AXIS)
    in_specs = (whole, parted, whole, whole, whole)
    sharded = jax.shard_map(advance, mesh=devices.mesh(size), in_specs=in_specs, out_specs=whole, check_vma=False)
    return Compiled(lambda key: init_state(model, config, as_key(key))), Compiled(sharded, donate_argnums=0)


def shared_descent(model: Model, settings: Settings, jobs: Sequence[Job]) -> tuple[Descent, TrainState]:
    """How to train the fleet's one network, and its first state."""
    window, (steps, size) = model.config.window, budget(jobs, settings.training)
    used = max(count for count in range(1, devices.mesh().size + 1) if size % count == 0)
    at_once = int(np.clip(_VALUES_AT_ONCE // (size * (window + 1) * model.config.channels), 1, _STEPS_AT_ONCE))
    start, take_steps = _functions(model, settings.training, used)
    key, place = entity_seed(settings.seed, ""), functools.partial(devices.replicate, size=used)

    def advance(state: TrainState, until: int) -> TrainState:
        for first in range(int(state.step), until, at_once):
            count = min(at_once, until - first)
            batches = np.zeros((used, at_once, size // used, window + 1, model.config.channels), np.float32)
            for index in range(count):
                batches[:, index] = np.split(draw(jobs, window, settings.seed, first + index, size), used)
            scalars = place((key, jnp.int32(count), jnp.int32(steps)))
            state = jax.block_until_ready(take_steps(state, devices.split(batches, used), *scalars))
        return state

    def by_job(state: TrainState) -> list:
        return [(int(state.step), jax.device_get(state.params))] * len(jobs)

    return Descent(np.array([steps]), place, advance, by_job), place(jax.device_get(start(key)))
