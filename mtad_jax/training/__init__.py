"""Training: one entity's step, and a fleet of them."""

import functools

from mtad_jax import _submodule
from mtad_jax.training.history import LoggedStep
from mtad_jax.training.step import TrainState, init_state, train_step

__all__ = ["LoggedStep", "TrainState", "init_state", "train_step"]
__getattr__ = functools.partial(_submodule, __name__)
