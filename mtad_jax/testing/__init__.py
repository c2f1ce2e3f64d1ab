"""The contract suite, for your own model."""

from mtad_jax.testing.checks import CHECKS, check_model

__all__ = ["CHECKS", "check_model"]
