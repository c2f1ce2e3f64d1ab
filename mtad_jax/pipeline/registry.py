"""The steps in order. Each name is a file whose `make_step(settings)` gives a `Step`, or None if it is turned off."""

import importlib
import itertools
from collections.abc import Iterable
from types import ModuleType

from mtad_jax.pipeline import threshold
from mtad_jax.pipeline.step import Step
from mtad_jax.settings import CONDITION_KINDS, Settings

# By `scoring.stages`. A saved model runs only the steps that it was fitted with.
PREPROCESSING = {
    "pooled": (
        "readings",
        "expectation",
        "spread",
        "new_level",
        "new_pattern",
    ),
    "blended": ("preparation",),
    "forecasts": ("preparation",),
}
CALIBRATION = {
    "pooled": (
        "standardising",
        "habituation",
        "creep",
        "excursions",
        "evidence",
        "blame",
        "single_channel",
    ),
    "blended": (
        "masking",
        "limits",
        "centring",
        "prewhitening",
        "drift_follower",
        "novelty",
        "attribution",
        "decorrelation",
        "recurrence",
        "pooling",
        "blending",
    ),
    "forecasts": (
        "centring",
        "prewhitening",
        "drift_follower",
        "attribution",
        "whitening",
        "recurrence",
        "smoothing",
        "bias_watch",
        "weighing",
    ),
}


def module_of(folder: str, name: str, package: str = "pipeline") -> ModuleType:
    return importlib.import_module(f"mtad_jax.{package}.{folder}.{name.replace('-', '_')}")


def package_of(settings: Settings) -> str:
    """Where the preparation, the calibration and hindsight are."""
    return "pipeline" if settings.scoring.stages == "pooled" else "legacy"


def hindsight(settings: Settings) -> ModuleType:
    return importlib.import_module(f"mtad_jax.{package_of(settings)}.hindsight")


def _steps(folder: str, names: Iterable[str], settings: Settings, package: str = "pipeline") -> dict[str, Step]:
    return {name: step for name in names if (step := module_of(folder, name, package).make_step(settings))}


def before_the_model(settings: Settings) -> dict[str, Step]:
    """These learn from all the training rows."""
    preparation = _steps("preprocessing", PREPROCESSING[settings.scoring.stages], settings, package_of(settings))
    return preparation | _steps("conditions", CONDITION_KINDS, settings)


def listed() -> set[str]:
    return {*CONDITION_KINDS, *itertools.chain(*PREPROCESSING.values(), *CALIBRATION.values())}


def calibration(settings: Settings) -> dict[str, Step]:
    return _steps("calibration", CALIBRATION[settings.scoring.stages], settings, package_of(settings))


def after_the_model(settings: Settings) -> dict[str, Step]:
    """These learn from the rows that the model didn't."""
    steps = calibration(settings) if settings.scoring.method == "calibrated" else {}
    return steps | {"threshold": threshold.make_step(settings)}
