"""From a user's choice of model and overrides to a fleet that is fitted to their table."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mtad_jax.errors import require
from mtad_jax.models import registry
from mtad_jax.models.contract import Model
from mtad_jax.models.own_code import with_config
from mtad_jax.pipeline.controls.checks import require_controls_suit
from mtad_jax.pipeline.fitting import fit_fleet
from mtad_jax.pipeline.fleet import SHARED, Fleet
from mtad_jax.pipeline.preprocessing.switches import flags_of_all
from mtad_jax.pipeline.sharing import TrainingRows, end_to_end
from mtad_jax.pipeline.sizing import left_out, longest_stretches, with_fitting_window
from mtad_jax.settings import Settings, alerts_in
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


def _with_present_steps(settings: Settings, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A baseline or a paper's preset has the earlier steps, which know no holidays and no patience by channel."""
    if settings.scoring.stages == "pooled":
        return dict(overrides)
    present: dict[str, Any] = {"scoring.stages": "pooled"} | (
        {"data.seasons": True} if settings.alerts.holidays else {}
    )
    return present | ({"threshold.name": "fixed"} if settings.scoring.method == "calibrated" else {}) | dict(overrides)


def _fitted(
    model: Model,
    settings: Settings,
    channels: Sequence[str],
    entities: Mapping[str, Series],
    usable: Mapping[str, np.ndarray],
    checkpoints: Path | None = None,
    logging: Logging | None = None,
) -> Fleet:
    rows = {
        name: TrainingRows(series.values, usable[name], series.row_seconds, series.row_texts)
        for name, series in entities.items()
    }
    if settings.data.one_model:
        rows = {SHARED: end_to_end({name: own for name, own in rows.items() if own.usable.any()} or rows)}
    train, usable, seconds, texts = (
        {name: getattr(own, part) for name, own in rows.items()} for part in TrainingRows._fields
    )
    return fit_fleet(model, settings, channels, train, usable, checkpoints, seconds, texts, logging)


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

    def for_parts(self) -> "Request":
        """For fitting each part of a table by itself, on rows from which maintenance has been left out."""
        return self._replace(overrides={**self.overrides, "data.one_model": False, "alerts.maintenance": ()})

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
        if alerts_in(overrides).needs_present_steps:
            asked = usual_settings(self.model, len(channels), self.preset, self.seed, overrides)
            overrides = _with_present_steps(asked, overrides)
        model, settings = model_and_settings(self.model, len(channels), lengths, self.preset, self.seed, overrides)
        intervals = (np.nan if series.seconds is None else 1.0 for series in entities.values())
        require_controls_suit(settings, channels, intervals)
        if _may_learn_switches(self.model, settings, overrides):
            if switches is None:
                switches = () if on_all_hosts else flags_of_all(series.values for series in entities.values())
            if switches and not set(settings.model.target_indices) <= set(switches):
                settings = settings.override({"model.switches": switches})
                model = registry.build(settings.name, settings.model)
        require(
            not (on_all_hosts and settings.data.one_model), "one host must fit a shared model. Drop the hosts' flags."
        )
        short = set(left_out(stretches, lengths, settings.model.window))
        kept = {name: series for name, series in entities.items() if name not in short}
        fleet = _fitted(model, settings, channels, kept, usable, checkpoints, logging)
        if not on_all_hosts:
            fleet.require_survivors()
        return fleet


def refitted(fleet: Fleet, entities: Mapping[str, Series], usable: Mapping[str, np.ndarray]) -> Fleet:
    """With those entities fitted anew, or added. One that has too few rows, or diverges, keeps its model."""
    require_not_forked(JAX)
    stretches = longest_stretches(usable)
    short = left_out(stretches, list(stretches.values()), fleet.settings.model.window)
    kept = {name: series for name, series in entities.items() if name not in short}
    fresh = _fitted(fleet.model, fleet.settings, fleet.channels, kept, usable)
    fresh.require_survivors()
    if not all(fitted.steps for name, fitted in fleet.entities.items() if name not in fresh.entities):
        # Format 1 has no conditions, and a fleet's entities run the same steps.
        fresh.entities = {name: fitted._replace(steps={}) for name, fitted in fresh.entities.items()}
    members, ancestors = fleet.entities | fresh.entities, (*fleet.ancestors, fleet.digest())
    return dataclasses.replace(
        fleet,
        entities=members,
        training=fleet.training | fresh.training,
        diverged=[name for name in dict.fromkeys(fleet.diverged + fresh.diverged) if name not in members],
        history=fresh.history,
        ancestors=ancestors,
        refitted={**fleet.refitted, **dict.fromkeys(fresh.entities, len(ancestors))},
    )
