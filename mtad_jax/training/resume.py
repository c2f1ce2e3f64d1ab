"""Checkpoints of a group in training."""

import dataclasses
import hashlib
import shutil
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from mtad_jax.errors import require
from mtad_jax.settings import Settings
from mtad_jax.support import checkpoints
from mtad_jax.support.trees import Arrays, from_arrays, to_arrays
from mtad_jax.training.groups import Group, Stack
from mtad_jax.training.history import History
from mtad_jax.training.plateau import Watched
from mtad_jax.training.step import TrainState

State = TypeVar("State", TrainState, Watched)

_NO_EFFECT_ON_WEIGHTS = ("training.parallel", "training.memory_mb", "training.checkpoint_seconds")
_BUDGET = ("training.steps", "training.epochs")
SCORE_WEIGHTS = ("model.theta", "model.gamma")


class Checkpoint:
    """With `any_budget`, no step depends on how many are to come, so a run may be lengthened, or cut short."""

    def __init__(
        self,
        root: Path,
        settings: Settings,
        layout: list[Any],
        rows: Arrays,
        steps: np.ndarray,
        any_budget: bool = False,
    ) -> None:
        """`layout` tells this group from the run's others, and `rows` are what it learns from."""
        self._steps, self._free = steps, _BUDGET if any_budget else ()
        self.seconds = settings.training.checkpoint_seconds
        self._folder = root / hashlib.sha256(repr(layout).encode()).hexdigest()[:16]
        fields = {
            name: repr(value)
            for name, value in settings.flat().items()
            if name.startswith(("model.", "training.")) and name not in _NO_EFFECT_ON_WEIGHTS + SCORE_WEIGHTS
        }
        # A checkpoint from before a setting existed was made with what is now its default.
        self._defaults = {
            f"{section}.{field.name}": repr(field.default)
            for section in ("model", "training")
            for field in dataclasses.fields(getattr(settings, section))
        }
        self._identity = {
            "model": settings.name,
            "seed": settings.seed,
            **fields,
            "training rows": checkpoints.digest(rows),
        }

    def restore(self, like: State, history: History | None = None) -> State | None:
        if not (self._folder / checkpoints.MANIFEST).exists():
            return None
        manifest, arrays = checkpoints.load(self._folder, self._require_same_run)
        state = from_arrays(arrays, like)
        if history:
            history.restore(manifest.get("history", ()))
        require(
            (state.step <= self._steps).all(),
            f"can't resume from {self._folder.parent}: it has already taken {state.step.max()} steps, which is more "
            "than this run allows. Allow as many, or drop --resume to start again.",
        )
        return state

    def _require_same_run(self, manifest: dict[str, Any]) -> None:
        for name, value in self._identity.items():
            require(
                name in self._free or manifest.get(name, self._defaults.get(name)) == value,
                f"can't resume from {self._folder.parent}: it has {name} {manifest.get(name)}, and this run has "
                f"{value}. Repeat the first command, or drop --resume to start again.",
            )

    def save(self, state: State, history: History | None = None) -> None:
        checkpoints.save(
            self._folder, to_arrays(state), self._identity | {"history": history.to_json() if history else []}
        )


class GroupCheckpoint(Checkpoint):
    """Of entities that each have a network."""

    def __init__(self, root: Path, settings: Settings, group: Group, stack: Stack, any_budget: bool = False) -> None:
        layout = [*((group.slot(index), job.name) for index, job in enumerate(group.jobs)), group.slots]
        super().__init__(root, settings, layout, {"series": stack.series, "ends": stack.ends}, stack.steps, any_budget)


def clear_checkpoints(root: Path) -> None:
    for folder in root.glob("[0-9a-f]" * 16):
        # The manifest goes first, so that a crash here leaves no checkpoint that looks whole.
        (folder / checkpoints.MANIFEST).unlink(missing_ok=True)
        shutil.rmtree(folder)
