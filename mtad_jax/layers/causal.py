"""A causal convolution on (width, batch, time) arrays, the layout in which a CPU's products pad no narrow width."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mtad_jax.layers.kernels import in_common_dtype, on_cpu_or_not, with_own_gradient
from mtad_jax.layers.width_first import project


def _delayed(x: Array, rows: int) -> Array:
    return jax.lax.pad(x, jnp.zeros((), x.dtype), ((0, 0, 0), (0, 0, 0), (rows, -rows, 0)))


def _delays(kernel: Array, dilation: int) -> range:
    return range((len(kernel) - 1) * dilation, -dilation, -dilation)


def _delayed_sum(parts: Array, delays: range) -> Array:
    return functools.reduce(jnp.add, map(_delayed, jnp.split(parts, len(delays)), delays))


def _forward(x: Array, kernel: Array, dilation: int) -> tuple:
    # The kernel's gradient needs these copies anyway.
    taps = jnp.concatenate([_delayed(x, rows) for rows in _delays(kernel, dilation)])
    return project(taps, kernel.reshape(len(taps), -1)), (taps, kernel)


def _backward(dilation: int, saved: tuple, cotangent: Array) -> tuple[Array, Array]:
    taps, kernel = saved
    to_kernel = taps.reshape(len(taps), -1) @ cotangent.reshape(len(cotangent), -1).T
    to_taps = project(cotangent, kernel.reshape(len(taps), -1).T)
    return _delayed_sum(to_taps, _delays(kernel, -dilation)), to_kernel.reshape(kernel.shape)


@with_own_gradient(_forward, _backward, static=(2,))
def _by_products(x: Array, kernel: Array, dilation: int) -> Array:
    """Every tap's product of every row, delayed as they are added up, which copies nothing."""
    return _delayed_sum(project(x, kernel.swapaxes(0, 1).reshape(len(x), -1)), _delays(kernel, dilation))


def convolve_causally(
    x: Float[Array, "inputs batch time"], kernel: Float[Array, "taps inputs outputs"], dilation: int
) -> Float[Array, "outputs batch time"]:
    """`y[t] = sum_j x[t - (taps - 1 - j) * dilation] @ kernel[j]`, with zeros before the first row."""

    def natively(x: Array, kernel: Array) -> Array:
        padding = [((len(kernel) - 1) * dilation, 0)]
        return jax.lax.conv_general_dilated(x, kernel, (1,), padding, None, (dilation,), ("CNW", "WIO", "CNW"))

    return on_cpu_or_not(lambda x, kernel: _by_products(x, kernel, dilation), natively, *in_common_dtype(x, kernel))
