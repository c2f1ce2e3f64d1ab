"""From a user's choice of model and overrides to a fleet that is fitted to their table."""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mtad_jax.errors import require
from mtad_jax.models import registry
from mtad_jax.models.contract import Model
from mtad_jax.models.own_code import with_config
from mtad_jax.pipeline.fitting import fit_fleet
from mtad_jax.pipeline.fleet import Fleet
from mtad_jax.pipeline.preprocessing.switches import flags_of_all
from mtad_jax.pipeline.sizing import left_out, longest_stretches, with_fitting_window
from mtad_jax.settings import Settings
from mtad_jax.support.forking import JAX, require_not_forked
from mtad_jax.tables import Series
from mtad_jax.tables.parsing.dates import zone_of
from mtad_jax.tables.schema.columns import need
from mtad_jax.training.history import Logging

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


def _may_learn_switches(model: Choice, settings: Settings, overrides: Mapping[str, Any]) -> bool:
    """A fleet shares its model's shapes, so only the channels that are switches in every entity can be left out."""
    has_field = settings.name in registry.NAMES and hasattr(settings.model, "switches") and not isinstance(model, Model)
    return has_field and settings.scoring.stages == "pooled" and "model.switches" not in overrides


class Request(NamedTuple):
    """What a `Detector` was asked for. `targets` are channels' names or numbers."""

    model: Choice
    preset: str
    seed: int
    overrides: Mapping[str, Any]
    targets: Sequence[str | int]

    def usual(self, channels: int, names: Collection[str]) -> dict[str, Any]:
        """Those settings as they are without overrides, for when one is unset again."""
        flat = usual_settings(self.model, channels, self.preset, self.seed, {}).flat() if names else {}
        return {name: flat[name] for name in names}

    def fit(
        self,
        channels: tuple[str, ...],
        entities: Mapping[str, Series],
        usable: Mapping[str, np.ndarray],
        checkpoints: Path | None = None,
        on_all_hosts: Sequence[int] = (),
        logging: Logging | None = None,
        switches: Sequence[int] | None = None,
    ) -> Fleet:
        require_not_forked(JAX)
        stretches = longest_stretches(usable)
        lengths = on_all_hosts or list(stretches.values())
        indices = tuple(
            channels.index(need(name, channels, "target")) if isinstance(name, str) else name for name in self.targets
        )
        overrides = {**self.overrides, **({"model.targets": indices} if indices else {})}
        zone = next((zone_of(series.time) for series in entities.values() if series.seconds is not None), None)
        overrides = ({"data.timezone": zone} if zone else {}) | overrides
        model, settings = model_and_settings(self.model, len(channels), lengths, self.preset, self.seed, overrides)
        if _may_learn_switches(self.model, settings, overrides):
            if switches is None:
                switches = () if on_all_hosts else flags_of_all(series.values for series in entities.values())
            if switches and not set(settings.model.target_indices) <= set(switches):
                settings = settings.override({"model.switches": switches})
                model = registry.build(settings.name, settings.model)
        short = set(left_out(stretches, lengths, settings.model.window))
        train, seconds, texts = (
            {name: getattr(series, part) for name, series in entities.items() if name not in short}
            for part in ("values", "row_seconds", "row_texts")
        )
        fleet = fit_fleet(model, settings, channels, train, usable, checkpoints, seconds, texts, logging)
        if not on_all_hosts:
            fleet.require_survivors()
        return fleet
