"""Models as pure functions. Each factory takes `channels` and its config's fields, and returns a `Model`."""

import importlib
from typing import TYPE_CHECKING, Any

from mtad_jax import _submodule
from mtad_jax.legacy.aliases import with_its_module
from mtad_jax.models import registry

if TYPE_CHECKING:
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
    from mtad_jax.models.papers.dcff_mtad import dcff_mtad as dcff_mtad
    from mtad_jax.models.papers.gtad import gtad as gtad
    from mtad_jax.models.papers.mtad_gat import mtad_gat as mtad_gat
    from mtad_jax.models.papers.mtad_tf import mtad_tf as mtad_tf
    from mtad_jax.models.papers.mtranad import mtranad as mtranad
    from mtad_jax.models.views.auto import auto as auto

_CONTRACT = ("Config", "Errors", "Model", "View")
_FACTORIES = {name.replace("-", "_"): name for name in registry.NAMES}
__all__ = [*_CONTRACT, *_FACTORIES]


def __getattr__(name: str) -> Any:
    """Each model is imported on first use, because Flax is slow to import."""
    if name in _FACTORIES:
        return with_its_module(registry.recipe(_FACTORIES[name]).factory)
    if name in _CONTRACT:
        return getattr(importlib.import_module(f"{__name__}.contract"), name)
    return _submodule(__name__, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
