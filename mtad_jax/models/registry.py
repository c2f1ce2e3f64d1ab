"""The built-in models by name. Adding one takes a file with a `RECIPE`, and a line here. Importing this is quick."""

import functools
import importlib
import typing
from typing import TYPE_CHECKING, Any

from mtad_jax.errors import require, require_known
from mtad_jax.settings import Preset, Settings

if TYPE_CHECKING:
    from mtad_jax.models.contract import Model
    from mtad_jax.models.recipe import Overrides, Recipe

_MODULES = {
    "auto": "views.auto",
    "gtad": "papers.gtad",
    "mtad-gat": "papers.mtad_gat",
    "mtad-tf": "papers.mtad_tf",
    "mtranad": "papers.mtranad",
    "dcff-mtad": "papers.dcff_mtad",
    "random": "baselines.random",
    "pca": "baselines.pca",
    "linear": "baselines.linear",
    "dagmm": "baselines.dagmm",
    "omnianomaly": "baselines.omnianomaly",
    "mad-gan": "baselines.mad_gan",
    "lstm-ndt": "baselines.lstm_ndt",
    "usad": "baselines.usad",
    "gdn": "baselines.gdn",
    "tranad": "baselines.tranad",
}
NAMES = tuple(_MODULES)
CUSTOM = "custom"  # the name of a model that isn't here
PAPERS = ("gtad", "mtad-gat", "mtad-tf", "mtranad", "dcff-mtad")
BASELINES = tuple(name for name, module in _MODULES.items() if module.startswith("baselines."))


def __getattr__(name: str) -> Any:
    if name not in ("Model", "Overrides", "Recipe"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("mtad_jax.models.recipe"), name)


def is_own(name: str) -> bool:
    """Whether it names a user's code, as `file.py:name` or `package.module:name` do."""
    return ":" in name


def saved_name(name: str) -> str:
    """What a saved model calls it. That is never a user's file, so opening a model runs no code."""
    if not is_own(name):
        return name
    return name_of(importlib.import_module("mtad_jax.models.own_code").load(name)) or CUSTOM


def recipe(name: str) -> "Recipe":
    require(not name.endswith(".py"), f"name the factory in {name} too, as in {name}:my_model.")
    if is_own(name) and saved_name(name) == CUSTOM:
        return importlib.import_module("mtad_jax.models.own_recipe").own_recipe(name)
    require_known("model", name := saved_name(name), NAMES)
    return importlib.import_module(f"mtad_jax.models.{_MODULES[name]}").RECIPE


def name_of(part: object) -> str | None:
    """The built-in model whose factory or own config class this is, if any."""
    module = getattr(part, "__module__", None) or ""
    if not module.startswith("mtad_jax.models.") or module.endswith(".contract"):
        return None
    # In this order, a factory's own file is the only one that gets imported.
    likeliest_first = sorted(NAMES, key=lambda name: not module.endswith(f".{_MODULES[name]}"))
    return next((name for name in likeliest_first if part in (recipe(name).factory, recipe(name).config)), None)


def settings_for(
    name: str,
    channels: int,
    preset: Any = "fast",
    seed: int = 0,
    overrides: "Overrides | None" = None,
    dataset: str = "",
) -> Settings:
    """A preset's settings, with `overrides` on top. `dataset` picks a paper's own values for that set."""
    require_known("preset", preset, typing.get_args(Preset))
    chosen = recipe(name)
    settings = Settings(saved_name(name), chosen.config(channels), preset, seed)
    as_asked = {"training.least_steps": 1} if "training.epochs" in (overrides or {}) else {}
    usual, given = chosen.overrides(preset, dataset), {**as_asked, **(overrides or {})}
    found = settings.override({**usual, **given})
    if found.scoring.stages != "pooled" and usual is chosen.fast and chosen.earlier:
        return settings.override({**usual, **chosen.earlier, **given})
    return found


@functools.lru_cache(maxsize=32)
def _built(name: str, config: Any) -> "Model":
    return recipe(name).factory(**vars(config))


def build(name: str, config: Any) -> "Model":
    """The same functions for the same config, so that nothing is compiled twice."""
    return recipe(name).factory(**vars(config)) if saved_name(name) == CUSTOM else _built(saved_name(name), config)
