"""Multivariate time-series anomaly detection in JAX and Flax."""

import importlib
from typing import TYPE_CHECKING, Any

from mtad_jax.errors import InputError
from mtad_jax.legacy import aliases

if TYPE_CHECKING:
    from mtad_jax import models
    from mtad_jax.detector import Detector

__version__ = "0.1.0"
__all__ = ["Detector", "InputError", "__version__", "models"]

aliases.install()


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `mtad --help` doesn't wait for JAX.
    if name == "Detector":
        return importlib.import_module("mtad_jax.detector").Detector
    if name == "models" or name in aliases.MOVED:
        return importlib.import_module(f"mtad_jax.{name}")
    raise AttributeError(f"module 'mtad_jax' has no attribute {name!r}")
