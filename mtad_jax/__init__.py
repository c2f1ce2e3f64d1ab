"""Multivariate time-series anomaly detection in JAX and Flax."""

import importlib.util
from typing import TYPE_CHECKING, Any

from mtad_jax.errors import InputError
from mtad_jax.legacy import aliases
from mtad_jax.support.forking import watch_for_forks

if TYPE_CHECKING:
    from mtad_jax import models
    from mtad_jax.detector import Detector

__version__ = "0.3.0.dev0"
__all__ = ["Detector", "InputError", "__version__", "models"]

aliases.install()
watch_for_forks()


def _submodule(package: str, name: str) -> Any:
    """A module as an attribute of its package, imported on first use. Old paths are found too."""
    if not name.startswith("_") and importlib.util.find_spec(f"{package}.{name}"):
        return importlib.import_module(f"{package}.{name}")
    raise AttributeError(f"module {package!r} has no attribute {name!r}")


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `mtad --help` doesn't wait for JAX.
    if name == "Detector":
        return importlib.import_module("mtad_jax.detector").Detector
    return _submodule(__name__, name)
