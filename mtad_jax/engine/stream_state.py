"""The file in which a stream keeps its state between runs."""

import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mtad_jax.engine.fleet import Fleet
from mtad_jax.errors import InputError, require
from mtad_jax.support import checkpoints
from mtad_jax.support.files import atomic_write, require_outside_models
from mtad_jax.support.trees import by_first_name, to_arrays

_VERSION = 1


def _identity(fleet: Fleet) -> str:
    scores = {name: fitted.references[fleet.settings.scoring.method].scores for name, fitted in fleet.entities.items()}
    return f"{_VERSION}:{fleet.settings.threshold.name}:{checkpoints.digest(scores)}"


def write(path: str | Path, fleet: Fleet, first_second: float, states: Mapping[str, Any]) -> None:
    """`states` has a tree of arrays for each entity that has sent a row."""
    by_index = {str(index): states[name] for index, name in enumerate(fleet.entities) if name in states}
    require_outside_models(path)
    with atomic_write(path) as file:
        np.savez(file, allow_pickle=False, identity=_identity(fleet), first_second=first_second, **to_arrays(by_index))


def read(path: str | Path, fleet: Fleet) -> tuple[float, dict[str, dict[str, np.ndarray]]]:
    """The time of the fleet's first row, and each entity's arrays."""
    try:
        with np.load(path, allow_pickle=False) as archive:
            arrays = dict(archive)
        identity = str(arrays["identity"])
    except (OSError, ValueError, KeyError, EOFError, TypeError, NotImplementedError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} isn't a stream's saved state. Choose another path to start afresh.") from error
    require(
        identity == _identity(fleet),
        f"{path} is the state of another model or threshold. Remove it, or choose another path.",
    )
    by_index = by_first_name(arrays)
    states = {name: state for index, name in enumerate(fleet.entities) if (state := by_index.get(str(index)))}
    return float(arrays.get("first_second", math.inf)), states
