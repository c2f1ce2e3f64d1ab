"""Benchmark runs: one run, a resumable grid of them, and their tables."""

import functools

from mtad_jax import _submodule

__getattr__ = functools.partial(_submodule, __name__)
