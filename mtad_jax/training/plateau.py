"""Stopping an entity's training once its validation loss is flat."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mtad_jax.models.contract import Model
from mtad_jax.settings import TrainingConfig
from mtad_jax.training.groups import Stack
from mtad_jax.training.step import TrainState

_LEAST_GAIN = 0.01  # of the best loss so far
_LEAST_EPOCH = 50  # steps; over fewer, a loss that still falls looks flat
_BATCH = 64


class Watched(NamedTuple):
    training: TrainState
    best: Array
    flat_epochs: Array

    @property
    def step(self) -> Array:
        return self.training.step


def start_watching(state: TrainState) -> Watched:
    return Watched(state, jnp.full((), jnp.finfo(jnp.float32).max), jnp.zeros((), jnp.int32))


def take_watched_steps(
    take_steps: Callable[[TrainState, Stack, Array], TrainState],
    model: Model,
    config: TrainingConfig,
    watched: Watched,
    job: Stack,
    until: Array,
) -> Watched:
    """Steps up to `until`, with a check at each epoch's end. Pauses between calls change nothing."""
    held_out, patience = job.held_out, config.patience
    assert held_out is not None and patience is not None
    epoch = jnp.maximum(-(-job.windows // config.batch_size), _LEAST_EPOCH)
    last, offsets = jnp.minimum(until, job.steps), jnp.arange(-model.config.window, 1)

    def checked(watched: Watched) -> Watched:
        def of_batch(ends: Array) -> Array:
            return model.loss(watched.training.params, jnp.asarray(job.series)[ends[:, None] + offsets[None]])[0]

        loss = jax.lax.map(of_batch, held_out.reshape(-1, _BATCH)).mean()
        gained = loss < watched.best - _LEAST_GAIN * jnp.abs(watched.best)
        return Watched(
            watched.training, jnp.where(gained, loss, watched.best), jnp.where(gained, 0, watched.flat_epochs + 1)
        )

    def to_next_check(watched: Watched) -> Watched:
        end = (watched.step // epoch + 1) * epoch
        watched = watched._replace(training=take_steps(watched.training, job, jnp.minimum(end, last)))
        return jax.lax.cond(watched.step == end, checked, lambda same: same, watched)

    def goes_on(watched: Watched) -> Array:
        return (watched.step < last) & (watched.flat_epochs < patience) & jnp.isfinite(watched.training.loss)

    return jax.lax.while_loop(goes_on, to_next_check, watched)
