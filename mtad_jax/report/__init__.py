"""The HTML report, and figures for the studies."""

import functools

from mtad_jax import _submodule

__getattr__ = functools.partial(_submodule, __name__)
