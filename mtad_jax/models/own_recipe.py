"""The recipe of a user's own model, which checks each model that it builds."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from mtad_jax.errors import require
from mtad_jax.models import own_code
from mtad_jax.models.contract import Model
from mtad_jax.models.probing import require_causal, require_model, require_shapes, solved_on_noise
from mtad_jax.models.recipe import Recipe


def own_recipe(reference: str, checked: bool = True) -> Recipe:
    """`reference` names a factory or a `Recipe`. A `RECIPE` beside the factory gives it presets and ablations."""
    named, file = own_code.load(reference), own_code.file_of(reference)
    beside = getattr(own_code.module_of(reference), "RECIPE", None)
    if isinstance(beside, Recipe) and beside.factory is named:
        named = beside
    factory = named.factory if isinstance(named, Recipe) else named
    require(callable(factory), f"{reference} is a {type(named).__name__}. Name a function from channels to a Model.")
    config, recipe = functools.partial(_config, factory, file), named if isinstance(named, Recipe) else None
    factory = functools.partial(_build, factory, file) if checked else factory
    return dataclasses.replace(recipe, config=config, factory=factory) if recipe else Recipe(config, factory)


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
        params = jax.jit(model.init)(jax.random.key(0))
        if model.solve is None:
            batch = np.random.default_rng(0).random((2, config.window + 1, config.channels), np.float32)
            require(np.isfinite(jax.jit(model.loss)(params, batch)[0]), "the loss isn't finite before any training.")
        require_causal(model, params if model.solve is None else solved_on_noise(model, params))
    blamed = own_code.blamed_on(file, "the model can't be run")  # for what shows only at the real sizes
    return model._replace(**{name: blamed(part) for name, part in model._asdict().items() if callable(part)})
