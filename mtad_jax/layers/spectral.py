"""A convolution as three matrix products: into frequencies, across channels at each, and back.

For long kernels it takes fewer operations than the direct sum, and it copies no shifted slices. The frequencies are
the odd ones, `pi (2k + 1) / n`, so that `n` real numbers make exactly `n / 2` complex ones.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mtad_jax.layers.kernels import with_own_gradient
from mtad_jax.layers.width_first import product

_COPYING = 1.6  # what the direct sum's shifted slices cost, as a factor on its products
_LARGEST_KERNEL = 2**19  # its blocks take eight times the memory


def _length(time: int, padding: tuple[int, int]) -> int:
    """Even, and long enough that what wraps round is padding."""
    return -(-(time + max(*padding, 0)) // 2) * 2


def _waves(length: int, places: np.ndarray) -> Float[np.ndarray, "frequency 2 place"]:
    angles = np.pi * np.arange(1, length, 2)[:, None] * places / length
    return np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(np.float32)


def _mix(shifts: Array, blocks: Array, spectra: Array) -> Array:
    return (shifts @ blocks.reshape(len(blocks), -1)).reshape(-1, *blocks.shape[1:]) @ spectra


def _mix_backward(saved: tuple[Array, Array, Array], cotangent: Array) -> tuple[None, Array, Array]:
    # The few blocks are quicker to transpose than a matrix for each frequency.
    shifts, blocks, spectra = saved
    to_blocks = jax.lax.optimization_barrier(shifts.T) @ (cotangent @ spectra.mT).reshape(len(shifts), -1)
    return None, to_blocks.reshape(blocks.shape), _mix(shifts, blocks.mT, cotangent)


_mixed = with_own_gradient(lambda *given: (_mix(*given), given), _mix_backward)(_mix)


def suits(x: Array, kernel: Array, padding: tuple[int, int], dilation: int) -> bool:
    """Whether it is cheaper. Every row rounds every other, so it never serves a causal convolution."""
    (batch, time, inputs), (taps, _, outputs) = x.shape, kernel.shape
    kept, length = time + sum(padding) - (taps - 1) * dilation, _length(time, padding)
    spectral = length * (time * inputs + kept * outputs + 2 * inputs * outputs * (1 + 3 * taps / batch))
    is_fit = x.dtype == jnp.float32 and padding[1] > 0 and kernel.size <= _LARGEST_KERNEL
    return is_fit and spectral < _COPYING * kept * taps * inputs * outputs


def convolve_spectra(
    x: Float[Array, "batch time inputs"],
    kernel: Float[Array, "taps inputs outputs"],
    bias: Float[Array, " outputs"],
    padding: tuple[int, int],
    dilation: int,
) -> Float[Array, "batch kept outputs"]:
    (batch, time, inputs), (taps, _, outputs) = x.shape, kernel.shape
    kept, length = time + sum(padding) - (taps - 1) * dilation, _length(time, padding)
    into, back = (_waves(length, np.arange(rows)).reshape(length, rows) for rows in (time, kept))
    # Multiplying by `cos + i sin` is a real matrix of two by two blocks.
    flipped, none = kernel.swapaxes(1, 2), jnp.zeros((taps, outputs, inputs), kernel.dtype)
    blocks = jnp.stack([jnp.block([[flipped, none], [none, flipped]]), jnp.block([[none, flipped], [-flipped, none]])])
    shifts = _waves(length, dilation * np.arange(taps) - padding[0]).reshape(-1, 2 * taps)
    spectra = product(jnp.asarray(into), x.transpose(1, 2, 0).reshape(time, -1)).reshape(-1, 2 * inputs, batch)
    mixed = _mixed(jnp.asarray(shifts), blocks.reshape(2 * taps, 2 * outputs, -1), spectra).reshape(length, -1)
    y = product(jnp.asarray(back.T * np.float32(2 / length)), mixed).reshape(kept, outputs, batch) + bias[None, :, None]
    return y.transpose(2, 0, 1)
