"""Models as pure functions. Each factory takes `channels` and its config's fields, and returns a `Model`."""

import importlib
import sys
from types import ModuleType
from typing import TYPE_CHECKING, Any

from mtad_jax import _submodule
from mtad_jax.models import registry

if TYPE_CHECKING:
    from mtad_jax.models.auto import auto as auto
    from mtad_jax.models.baselines.dagmm import dagmm as dagmm
    from mtad_jax.models.baselines.gdn import gdn as gdn
    from mtad_jax.models.baselines.linear import linear as linear
    from mtad_jax.models.baselines.lstm_ndt import lstm_ndt as lstm_ndt
    from mtad_jax.models.baselines.mad_gan import mad_gan as mad_gan
    from mtad_jax.models.baselines.omnianomaly import omnianomaly as omnianomaly
    from mtad_jax.models.baselines.pca import pca as pca
    from mtad_jax.models.baselines.random import random as random
    from mtad_jax.models.baselines.tranad import tranad as tranad
    from mtad_jax.models.baselines.usad import usad as usad
    from mtad_jax.models.contract import Config as Config
    from mtad_jax.models.contract import Errors as Errors
    from mtad_jax.models.contract import Model as Model
    from mtad_jax.models.contract import View as View
    from mtad_jax.models.dcff_mtad import dcff_mtad as dcff_mtad
    from mtad_jax.models.gtad import gtad as gtad
    from mtad_jax.models.mtad_gat import mtad_gat as mtad_gat
    from mtad_jax.models.mtad_tf import mtad_tf as mtad_tf
    from mtad_jax.models.mtranad import mtranad as mtranad

_CONTRACT = ("Config", "Errors", "Model", "View")
_FACTORIES = {name.replace("-", "_"): name for name in registry.NAMES}
__all__ = [*_CONTRACT, *_FACTORIES]


def _with_its_module(factory: Any) -> Any:
    """`import mtad_jax.models.gtad as m` gives the factory, so that has its module's names too."""
    own = vars(sys.modules[factory.__module__])
    vars(factory).update({name: value for name, value in own.items() if not name.startswith("_")})
    return factory


class _Package(ModuleType):
    """Imports each model on first use, because Flax is slow to import."""

    def __getattr__(self, name: str) -> Any:
        if name in _FACTORIES:
            return _with_its_module(registry.recipe(_FACTORIES[name]).factory)
        if name in _CONTRACT:
            return getattr(importlib.import_module(f"{__name__}.contract"), name)
        return _submodule(__name__, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if not (name in _FACTORIES and isinstance(value, ModuleType)):  # a factory's file mustn't hide the factory
            super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return importlib.import_module, (__name__,)  # for a user's pickled function that refers to `models`

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *__all__})


sys.modules[__name__].__class__ = _Package
