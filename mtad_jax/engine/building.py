"""From a user's choice of model and overrides to the model and settings that suit their table."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mtad_jax.engine.sizing import with_fitting_window
from mtad_jax.errors import require
from mtad_jax.models import registry
from mtad_jax.models.contract import Model
from mtad_jax.models.own_code import with_config
from mtad_jax.settings import Settings

Choice = str | Model | Callable[..., Model]


def _by_name(model: Choice) -> tuple[Choice, dict[str, Any]]:
    """A built-in factory's name, with the fields that `functools.partial` fixed. Anything else comes back itself."""
    if isinstance(model, functools.partial) and not model.args and (name := registry.name_of(model.func)):
        return name, {f"model.{field}": value for field, value in model.keywords.items()}
    return registry.name_of(model) or model, {}


def usual_settings(model: Choice, channels: int, preset: str, seed: int, overrides: Mapping[str, Any]) -> Settings:
    """The model's recipe, if it has one, with `overrides` on top."""
    model, fixed = _by_name(model)
    if isinstance(model, str):
        return registry.settings_for(model, channels, preset, seed, fixed | dict(overrides))
    if not isinstance(model, Model):
        return Settings(registry.CUSTOM, model(channels).config, seed=seed).override(overrides)
    settings = Settings(registry.CUSTOM, model.config, seed=seed)
    if name := registry.name_of(type(model.config)):  # its own sizes, trained and scored as the recipe says
        recipe = registry.settings_for(name, channels, preset, seed, overrides).flat()
        settings = settings.override({key: value for key, value in recipe.items() if not key.startswith("model.")})
    return settings.override(overrides)


def model_and_settings(
    model: Choice, channels: int, lengths: Sequence[int], preset: str, seed: int, overrides: Mapping[str, Any]
) -> tuple[Model, Settings]:
    """`model` is a name, a `Model` or a factory. The window shrinks to suit `lengths`, unless the user fixed it."""
    settings = usual_settings(model, channels, preset, seed, overrides)
    model, fixed = _by_name(model)
    if isinstance(model, Model):
        require(settings.model == model.config, "a Model's config is fixed. Pass its factory to change it.")
        require(settings.model.channels == channels, f"the Model isn't for the {channels} channels found.")
        return model, settings
    if "model.window" not in {**fixed, **overrides}:
        settings = with_fitting_window(settings, lengths)
    if isinstance(model, str):
        return registry.build(model, settings.model), settings
    return with_config(model, settings.model), settings
