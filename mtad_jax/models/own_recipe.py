"""The recipe of a user's own model, which checks each model that it builds."""

import dataclasses
import functools
from typing import Any

from mtad_jax.errors import require
from mtad_jax.models import own_code
from mtad_jax.models.contract import Model
from mtad_jax.models.recipe import Recipe
from mtad_jax.models.shapes import require_model, require_shapes


def own_recipe(reference: str) -> Recipe:
    """`reference` names a factory or a `Recipe`. A `RECIPE` beside the factory gives it presets and ablations."""
    named, file = own_code.load(reference), own_code.file_of(reference)
    beside = getattr(own_code.module_of(reference), "RECIPE", None)
    if isinstance(beside, Recipe) and beside.factory is named:
        named = beside
    factory = named.factory if isinstance(named, Recipe) else named
    require(callable(factory), f"{reference} is a {type(named).__name__}. Name a function from channels to a Model.")
    checked = {"config": functools.partial(_config, factory, file), "factory": functools.partial(_build, factory, file)}
    return dataclasses.replace(named, **checked) if isinstance(named, Recipe) else Recipe(**checked)  # type: ignore[arg-type]


def _config(factory: Any, file: str, channels: int) -> Any:
    with own_code.blamed_on(file, "the model can't be built"):
        require_model(model := factory(channels))
        require(model.config.channels == channels, f"asked for {channels} channels, it has {model.config.channels}.")
        hash(model)  # its compiled programs are kept by it
    return model.config


def _build(factory: Any, file: str, channels: int, **fields: Any) -> Model:
    return _checked(factory, file, dataclasses.replace(_config(factory, file, channels), **fields))


@functools.lru_cache(maxsize=32)
def _checked(factory: Any, file: str, config: Any) -> Model:
    with own_code.blamed_on(file, "the model can't be built"):
        require_model(model := own_code.with_config(factory, config))
        for name, value in vars(config).items():
            ignored = f"it was asked for {name}={value}, and ignored that. Pass **fields on to its Config."
            require(getattr(model.config, name) == value, ignored)
    with own_code.blamed_on(file, "the model can't be run"):
        require_shapes(model)
    return model
