"""The saved-model format. docs/format.md describes it."""

import functools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import chex
import numpy as np

from mtad_jax import __version__
from mtad_jax.errors import InputError, listing, require, require_known
from mtad_jax.models import registry
from mtad_jax.models.contract import Model, parameter_shapes
from mtad_jax.models.own_code import with_config
from mtad_jax.pipeline.building import Choice
from mtad_jax.pipeline.controls.head import Tuning
from mtad_jax.pipeline.fleet import Fitted, Fleet
from mtad_jax.pipeline.migrations import calibration_by_step, upgraded_name
from mtad_jax.pipeline.preprocessing.learnt import Preprocessing
from mtad_jax.pipeline.preprocessing.scaling import Scaler
from mtad_jax.pipeline.registry import listed
from mtad_jax.settings import AS_IN_FORMAT_1, Settings
from mtad_jax.support import checkpoints
from mtad_jax.support.files import require_outside_models
from mtad_jax.support.forking import JAX, require_not_forked
from mtad_jax.support.outputs import require_can_write
from mtad_jax.support.trees import Arrays, by_first_name, from_arrays, to_arrays, under
from mtad_jax.thresholds import Reference

FORMAT = "mtad_jax model"
FORMAT_VERSION = 3
CUSTOM = registry.CUSTOM

_SHAPES = "@shapes"
_WHAT_TO_PASS = "Pass the folder that `mtad fit --out` wrote, or a run's OUT/model."


def _pack(entities: Sequence[Arrays]) -> Arrays:
    """Two arrays a field, however many entities there are: their values end to end, and their shapes.

    Each row of the shapes starts with 1 if the entity has the field, and is all 0 if it hasn't.
    """
    packed = {}
    for name in sorted(set().union(*entities)):
        present = [entity[name] for entity in entities if name in entity]
        shapes = [(1, *entity[name].shape) if name in entity else (0,) * (1 + present[0].ndim) for entity in entities]
        values = np.concatenate([array.ravel() for array in present])
        packed[name] = values if len(values) else np.zeros(1, values.dtype)  # Orbax refuses an empty array
        packed[name + _SHAPES] = np.array(shapes, np.int32)
    return packed


def _unpack(packed: Arrays, count: int) -> list[Arrays]:
    entities: list[Arrays] = [{} for _ in range(count)]
    for name in (name for name in packed if not name.endswith(_SHAPES)):
        shapes = packed[name + _SHAPES]
        parts = np.split(packed[name], np.cumsum(shapes.prod(1)))[:-1]
        for entity, shape, values in zip(entities, shapes, parts, strict=True):
            if shape[0]:
                entity[name] = values.reshape(shape[1:])
    return entities


def require_writable(folder: Path) -> None:
    """Refuse a folder that holds anything but a model, or the remains of a save that was cut short."""
    require(not os.path.isfile(folder), f"{folder} is a file, and a model is a folder. Choose another path.")  # noqa: PTH113
    require_can_write(folder, folder=True)
    require_outside_models(folder)
    if not folder.exists():
        return
    # Listed first, so that a manifest that another save adds meanwhile isn't taken for a stranger's file.
    items, manifest = list(folder.iterdir()), folder / checkpoints.MANIFEST
    beside_arrays = [manifest] * any(map(checkpoints.is_arrays, items))  # it may be damaged past knowing
    ours = all(checkpoints.is_own(item) or item in beside_arrays for item in items)
    ours = ours or (manifest.is_file() and FORMAT.encode() in manifest.read_bytes())
    require(ours, f"{folder} holds files and isn't a saved model, so it is left alone. Choose a new or empty folder.")


def save(fleet: Fleet, folder: Path, reading: Mapping[str, Any] | None = None) -> None:
    """`reading` records how the training file was read, so that new files are read the same way."""
    require_not_forked(JAX)
    require_writable(folder)
    settings = fleet.settings
    manifest = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "model": settings.name,
        "preset": settings.preset,
        "seed": settings.seed,
        "settings": settings.flat(),
        "channels": fleet.channels,
        "entities": list(fleet.entities),
        "diverged": fleet.diverged,
        "thresholds": fleet.starting_thresholds(),
        "training": fleet.training,
        "reading": dict(reading or {}),
        "tuning": fleet.tuning and fleet.tuning.outcome,
        "ancestors": fleet.ancestors,
        "refitted": fleet.refitted,
    }
    entities = [to_arrays(fitted) for fitted in fleet.entities.values()]
    if fleet.tuning:  # it is the whole fleet's, so only the first entity has it
        entities[0] |= to_arrays({"tuning": fleet.tuning.arrays})
    checkpoints.save(folder, _pack(entities), manifest)


def _require_readable(folder: Path, manifest: Mapping[str, Any]) -> None:
    require(manifest.get("format") == FORMAT, f"{folder} isn't a saved model. {_WHAT_TO_PASS}")
    version = manifest.get("format_version")
    if not isinstance(version, int):
        raise checkpoints.damaged(folder, "it names no format version")
    require(
        version <= FORMAT_VERSION,
        f"{folder} has format version {version}, newer than the {FORMAT_VERSION} that mtad_jax {__version__} reads. "
        "Upgrade mtad_jax.",
    )
    if version > 1 and checkpoints.OWN_CHECKSUM not in manifest:
        raise checkpoints.damaged(folder, f"{checkpoints.MANIFEST} has lost its checksum")


def _rebuild(manifest: Mapping[str, Any], custom: Choice | None) -> tuple[Settings, Model]:
    name, fields = manifest["model"], {**AS_IN_FORMAT_1, **manifest["settings"]}
    if name != CUSTOM:
        require_known("model", name, registry.NAMES)  # and never code that a manifest names
        config = registry.recipe(name).config(len(manifest["channels"]))
        settings = Settings(name, config, manifest["preset"], manifest["seed"]).override(fields)
        return settings, registry.build(name, settings.model)
    if custom is None:
        raise InputError(
            "this model was saved from your own Model, and code is never saved. Pass --factory file.py:name, or open "
            "it with Detector.load(path, model=yours)."
        )
    custom = registry.recipe(custom).factory if isinstance(custom, str) else custom
    model = custom if isinstance(custom, Model) else custom(len(manifest["channels"]))
    settings = Settings(name, model.config, manifest["preset"], manifest["seed"]).override(fields)
    if not isinstance(custom, Model):
        model = with_config(custom, settings.model)
    return settings, model


def load(folder: Path, custom: Choice | None = None) -> tuple[Fleet, dict[str, Any]]:
    """The fleet, and the `reading` that was saved with it."""
    require_not_forked(JAX)
    require((folder / checkpoints.MANIFEST).is_file(), f"{folder} isn't a saved model. {_WHAT_TO_PASS}")
    manifest, packed = checkpoints.load(folder, functools.partial(_require_readable, folder))
    try:
        settings, model = _rebuild(manifest, custom)
        fleet = Fleet(settings, model, tuple(manifest["channels"]), {}, manifest["training"], manifest["diverged"])
        fleet.ancestors, fleet.refitted = tuple(manifest.get("ancestors", ())), manifest.get("refitted", {})
        like, packed = parameter_shapes(model), {upgraded_name(name): array for name, array in packed.items()}
        methods = {"paper", settings.scoring.method}
        for name, arrays in zip(manifest["entities"], _unpack(packed, len(manifest["entities"])), strict=True):
            if tuning := under("tuning", arrays):
                fleet.tuning = Tuning(**tuning, outcome=manifest["tuning"])
            fleet.entities[name] = Fitted(
                from_arrays(arrays, {"params": like})["params"],
                Scaler(**under("scaler", arrays)),
                arrays["history"],
                calibration_by_step(under("calibration", arrays)),
                {method: Reference(**under(f"references:{method}", arrays)) for method in methods},
                Preprocessing.from_arrays(under("preprocessing", arrays)),
                by_first_name(under("steps", arrays)),
            )
        for fitted in list(fleet.entities.values())[:1]:  # a manifest without a checksum may have been edited
            chex.assert_trees_all_equal_shapes(fitted.params, like)
        steps = {name for fitted in fleet.entities.values() for name in (*fitted.steps, *fitted.calibration)}
        lacking = sorted(steps - listed())
        require(
            not lacking,
            f"{folder} has the step {listing(lacking)}, which this mtad_jax lacks. Upgrade it, or fit again.",
        )
        return fleet, manifest["reading"]
    except InputError:
        raise
    except KeyError as error:
        raise checkpoints.damaged(folder, f"it lacks {error}") from error
    except (TypeError, ValueError, AttributeError, AssertionError) as error:
        raise checkpoints.damaged(folder, "its manifest doesn't describe its arrays") from error
