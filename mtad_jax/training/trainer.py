"""Trains one independent model per entity, with stacked parameters, over the device mesh."""

import functools
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mtad_jax.layers.kernels import reverse_only
from mtad_jax.models.contract import Model, Params
from mtad_jax.parallel import devices, lapack
from mtad_jax.parallel.compiled import Compiled
from mtad_jax.settings import Settings, TrainingConfig
from mtad_jax.support.progress import log, progress
from mtad_jax.support.timing import phase
from mtad_jax.training.groups import Group, Job, Stack, evenly, make_groups, step_budget
from mtad_jax.training.plateau import Watched, start_watching, take_watched_steps
from mtad_jax.training.resume import GroupCheckpoint
from mtad_jax.training.step import TrainState, init_state, train_step

SECONDS_PER_DISPATCH = 2.0
_SETTLING_WINDOWS, _SETTLING_VALUES = 4096, 2**24


class Trained(NamedTuple):
    params: Params
    loss: float | None  # None for a closed form
    steps: int


def _key(job: Stack) -> Array:
    return jax.random.wrap_key_data(jnp.asarray(job.key), impl="threefry2x32")


def take_steps(model: Model, config: TrainingConfig, state: TrainState, job: Stack, until: Array) -> TrainState:
    """One entity's steps up to `until`. Each step's key comes from its number, so pauses change nothing."""
    offsets = jnp.arange(-model.config.window, 1)

    def step(state: TrainState) -> TrainState:
        sample_key, model_key = jax.random.split(jax.random.fold_in(_key(job), state.step + 1))
        ends = job.ends[jax.random.randint(sample_key, (config.batch_size,), 0, job.windows)]
        batch = job.series[ends[:, None] + offsets[None]]
        with reverse_only():
            return train_step(model, config, state, batch, model_key, jnp.asarray(job.steps))[0]

    last = jnp.minimum(until, job.steps)
    return jax.lax.while_loop(lambda state: (state.step < last) & jnp.isfinite(state.loss), step, state)


@functools.lru_cache(maxsize=16)
def fleet_functions(model: Model, config: TrainingConfig, size: int | None = None) -> tuple[Compiled, Compiled]:
    """`start(stack) -> state` and `advance(state, stack, until) -> state`, over a leading entity axis."""
    lift = functools.partial(devices.over_entities, parallel=config.parallel, size=size)
    steps = functools.partial(take_steps, model, config)
    if config.patience is None:
        return lift(lambda job: init_state(model, config, _key(job))), lift(steps, donate_first=True)
    start = lift(lambda job: start_watching(init_state(model, config, _key(job))))
    return start, lift(functools.partial(take_watched_steps, steps, model, config), donate_first=True)


@functools.lru_cache(maxsize=16)
def _fleet_solver(model: Model, parallel: str, size: int | None) -> Compiled:
    def solve(job: Stack) -> Params:
        assert model.solve is not None
        use = jnp.zeros(len(job.series), bool).at[job.ends].max(jnp.arange(len(job.ends)) < job.windows)
        return model.solve(model.init(_key(job)), job.series, use)

    return devices.over_entities(solve, "map" if lapack.can_deadlock() else parallel, size=size, brief=True)


def _descend(
    model: Model, settings: Settings, group: Group, folder: Path | None, report: Callable[[float], None]
) -> TrainState:
    config = settings.training
    stack = group.stack(settings.seed, config)
    start, advance = fleet_functions(model, config, group.devices)
    split = functools.partial(devices.split, size=group.devices)
    on_devices = split(stack)
    state = start(on_devices)
    any_budget = config.schedule == "constant" and not model.weights
    checkpoint = GroupCheckpoint(folder, settings, group, stack, any_budget) if folder else None
    if checkpoint and (restored := checkpoint.restore(state)) is not None:
        log.info("resuming from step %d", restored.step.max())
        state = split(restored)

    until, last = int(np.array(state.step).max()), int(stack.steps.max())
    report(np.minimum(stack.steps, until).sum())
    stride, saved_at = 1, time.monotonic()
    while until < last:
        started, before, until = time.perf_counter(), until, min(until + stride, last)
        state = jax.block_until_ready(advance(state, on_devices, split(np.full(group.slots, until, np.int32))))
        report((np.minimum(stack.steps, until) - np.minimum(stack.steps, before)).sum())
        elapsed = max(time.perf_counter() - started, 1e-6)  # a coarse clock may not have moved
        stride = int(np.clip(stride * SECONDS_PER_DISPATCH / elapsed, 1, min(8 * stride, last)))
        if checkpoint and (until == last or time.monotonic() - saved_at >= config.checkpoint_seconds):
            with phase("save"):
                checkpoint.save(jax.tree.map(np.array, state))
            saved_at = time.monotonic()
    return state.training if isinstance(state, Watched) else state


@functools.lru_cache(maxsize=16)
def _settler(model: Model) -> Compiled:
    assert model.settle is not None
    return Compiled(model.settle)


def _settled(model: Model, params: Params, job: Job) -> Params:
    if model.settle is None:
        return params
    offsets = np.arange(-model.config.window, 1)
    count = int(np.clip(_SETTLING_VALUES // (len(offsets) * job.series.shape[1]), 1, _SETTLING_WINDOWS))
    return jax.device_get(_settler(model)(params, job.series[evenly(job.ends, count)[:, None] + offsets]))


def _slot(tree: Params, slot: int) -> Params:
    return jax.tree.map(lambda stacked: stacked[slot].copy(), tree)


def train_fleet(
    model: Model, settings: Settings, jobs: Sequence[Job], folder: Path | None = None
) -> dict[str, Trained]:
    """Train every job. With `folder`, checkpoints are kept there, and training goes on from any that it holds."""
    config = settings.training
    trained: dict[str, Trained] = {}
    with phase("train"):
        groups = make_groups(jobs, model, config)
        if model.solve is not None:
            for group in groups:
                stack = devices.split(group.stack(settings.seed, config), group.devices)
                params = jax.device_get(_fleet_solver(model, config.parallel, group.devices)(stack))
                trained |= {
                    job.name: Trained(_slot(params, group.slot(i)), None, 0) for i, job in enumerate(group.jobs)
                }
            return trained
        with progress("training", sum(step_budget(job, config) for job in jobs)) as report:
            for group in groups:
                state = jax.device_get(_descend(model, settings, group, folder, report))
                for index, job in enumerate(group.jobs):
                    slot = group.slot(index)
                    params = _settled(model, _slot(state.params, slot), job)
                    trained[job.name] = Trained(params, float(state.loss[slot]), int(state.step[slot]))
    return trained
