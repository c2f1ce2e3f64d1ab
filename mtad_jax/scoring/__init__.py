"""From windows to per-channel errors, to one score a row, to the channels to blame."""

import functools

from mtad_jax import _submodule

__getattr__ = functools.partial(_submodule, __name__)
