"""Keeping XLA from fusing a computation into a consumer that would repeat it, or run it unvectorised."""

from jaxtyping import Array

from mtad_jax.layers.kernels import with_own_gradient


def computed_once(x: Array, finite: Array) -> Array:
    """`x`, divided by 1. XLA's CPU backend drops optimisation barriers before it fuses, but it respects a division."""
    return x / (1 + 0 * finite)


@with_own_gradient(lambda x: (x, x), lambda x, cotangent: (computed_once(cotangent, x),))
def gradient_computed_once(x: Array) -> Array:
    return x
