"""From a user's choice of model and overrides to the model and settings that suit their table."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mtad_jax.engine.sizing import with_fitting_window
from mtad_jax.engine.store import CUSTOM
from mtad_jax.errors import require
from mtad_jax.models import registry
from mtad_jax.models.contract import Model
from mtad_jax.settings import Settings


def model_and_settings(
    model: str | Model | Callable[..., Model],
    channels: int,
    lengths: Sequence[int],
    preset: str,
    seed: int,
    overrides: Mapping[str, Any],
) -> tuple[Model, Settings]:
    """`model` is a name, a `Model` or a factory. The window shrinks to suit `lengths`, unless the user fixed it."""
    if isinstance(model, str):
        settings = registry.settings_for(model, channels, preset, seed, overrides)
    else:
        config = (model if isinstance(model, Model) else model(channels)).config
        settings = Settings(CUSTOM, config, seed=seed).override(overrides)
    if isinstance(model, Model):
        require(settings.model == model.config, "a Model's config is fixed. Pass its factory to change it.")
        require(settings.model.channels == channels, f"the Model isn't for the {channels} channels found.")
        return model, settings
    if "model.window" not in overrides:
        settings = with_fitting_window(settings, lengths)
    if isinstance(model, str):
        return registry.build(model, settings.model), settings
    return model(**vars(settings.model)), settings
