"""A network's forward and backward pass on blocks of points, compiled for the CPU.

Arrays are float32, stacked as `layers.Rows` describes. Numba brings its own compiler and caches
the result. PyTorch's sin and cos alone take longer than these whole loops.
"""

import math
from typing import Any

import numpy as np
from numba import prange

from pifon.data.compiled import compiled
from pifon.methods.pinn.networks.product import product

_kernel = compiled(fastmath={"contract"}, error_model="numpy", nogil=True)
_single = np.float32
_SIN = tuple(_single((-1) ** n / math.factorial(2 * n + 1)) for n in range(6))
_COS = tuple(_single((-1) ** n / math.factorial(2 * n)) for n in range(7))


@_kernel
def _sin_cos(z: np.ndarray, sin: np.ndarray) -> None:
    """Fill `sin` and overwrite `z` with its cosine, by series on ±π/2 that err by under 3e-7."""
    s, c = _SIN, _COS
    for i in range(z.size):
        turns = np.rint(z[i] * _single(1 / math.pi))
        # π in two parts, the first exact in float32, keeps the remainder accurate.
        x = z[i] - turns * _single(3.140625) - turns * _single(math.pi - 3.140625)
        sign = _single(1) - _single(2) * abs(turns - _single(2) * np.rint(turns * _single(0.5)))
        y = x * x
        sin[i] = sign * x * (s[0] + y * (s[1] + y * (s[2] + y * (s[3] + y * (s[4] + y * s[5])))))
        tail = c[3] + y * (c[4] + y * (c[5] + y * c[6]))
        z[i] = sign * (c[0] + y * (c[1] + y * (c[2] + y * tail)))


@_kernel
def _sine(
    linear: np.ndarray, bias: np.ndarray, out: np.ndarray, values: int, carried: int, dim: int
) -> None:
    """Fill `out` from the stacked product `linear`, whose value rows become cos z."""
    width = linear.shape[1]
    for row in range(values):
        for unit in range(width):
            linear[row, unit] += bias[unit]
    inner, outer = linear.reshape(-1), out.reshape(-1)
    start, size = values * width, carried * width
    _sin_cos(inner[:start], outer[:start])

    cos, sin = inner[start - size : start], outer[start - size : start]
    z_laplacian, laplacian = inner[start + dim * size :], outer[start + dim * size :]
    for i in range(laplacian.size):
        laplacian[i] = cos[i] * z_laplacian[i]
    for first in range(start, start + dim * size, max(size, 1)):
        z_slope, slope = inner[first : first + size], outer[first : first + size]
        for i in range(size):
            slope[i] = cos[i] * z_slope[i]
        for i in range(laplacian.size):
            laplacian[i] -= sin[i] * z_slope[i] * z_slope[i]


@_kernel
def _sine_backward(
    linear: np.ndarray,
    out: np.ndarray,
    d_out: np.ndarray,
    d_linear: np.ndarray,
    d_bias: np.ndarray,
    values: int,
    carried: int,
    dim: int,
) -> None:
    """Backpropagate through `_sine`: fill `d_linear`, and add to `d_bias`.

    A name d_x stands for the derivative of the loss with respect to x.
    """
    width = linear.shape[1]
    inner, outer = linear.reshape(-1), out.reshape(-1)
    d_inner, d_outer = d_linear.reshape(-1), d_out.reshape(-1)
    start, size = values * width, carried * width
    for i in range(start):
        d_inner[i] = d_outer[i] * inner[i]

    cos, sin = inner[start - size : start], outer[start - size : start]
    d_z = d_inner[start - size : start]
    last = start + dim * size
    z_laplacian, d_laplacian, d_z_laplacian = inner[last:], d_outer[last:], d_inner[last:]
    for i in range(d_laplacian.size):
        d_z_laplacian[i] = d_laplacian[i] * cos[i]
        d_z[i] -= d_laplacian[i] * z_laplacian[i] * sin[i]
    for first in range(start, last, max(size, 1)):
        z_slope, d_slope = inner[first : first + size], d_outer[first : first + size]
        d_z_slope = d_inner[first : first + size]
        for i in range(size):
            d_z_slope[i] = d_slope[i] * cos[i]
            d_z[i] -= d_slope[i] * z_slope[i] * sin[i]
        for i in range(d_laplacian.size):
            pull = d_laplacian[i] * z_slope[i]
            d_z_slope[i] -= _single(2) * pull * sin[i]
            d_z[i] -= pull * z_slope[i] * cos[i]

    for row in range(values):
        for unit in range(width):
            d_bias[unit] += d_linear[row, unit]


@_kernel
def _layer(flat: np.ndarray, sizes: np.ndarray, number: int) -> np.ndarray:
    """Return a view (inputs + 1, outputs) of one layer in `flat`: Wᵀ, and then the bias."""
    start = 0
    for earlier in range(number):
        start += (sizes[earlier] + 1) * sizes[earlier + 1]
    rows, columns = sizes[number] + 1, sizes[number + 1]
    return flat[start : start + rows * columns].reshape(rows, columns)


@_kernel
def forward(blocks: np.ndarray, work: Any, result: np.ndarray) -> None:
    """Pass each block of the stack through every layer, leaving out the last layer's bias.

    `work` holds the layers' sizes, their parameters as one vector, the stack, and `saved`
    (sine layers, 2, rows, width), which receives each layer's product and its output.
    """
    sizes, flat, stack, saved = work
    for block in blocks:
        start, stop, values, carried = block[0], block[1], block[2], block[3]
        out = stack[start:stop]
        for number in range(len(saved)):
            layer = _layer(flat, sizes, number)
            linear = saved[number, 0][start:stop]
            product(out, layer[:-1], linear)
            out = saved[number, 1][start:stop]
            _sine(linear, layer[-1], out, values, carried, sizes[0])
        product(out, _layer(flat, sizes, len(saved))[:-1], result[start:stop])


@_kernel
def backward(blocks: np.ndarray, work: Any, d_result: np.ndarray, d_flat: np.ndarray) -> None:
    """Add each block's part of the derivative by the parameters to `d_flat`."""
    sizes, flat, stack, saved = work
    term = np.zeros_like(flat)
    scratch = np.empty((2, (blocks[:, 1] - blocks[:, 0]).max(), sizes[1]), np.float32)
    weights = [_layer(flat, sizes, number)[:-1].T.copy() for number in range(len(saved) + 1)]
    for block in blocks:
        start, stop, values, carried = block[0], block[1], block[2], block[3]
        d_linear, d_out = d_result[start:stop], scratch[0][: stop - start]
        for number in range(len(saved), 0, -1):
            linear, out = saved[number - 1, 0][start:stop], saved[number - 1, 1][start:stop]
            product(out.T, d_linear, _layer(term, sizes, number)[:-1])
            product(d_linear, weights[number], d_out)
            d_linear = scratch[1][: stop - start]
            d_bias = _layer(d_flat, sizes, number - 1)[-1]
            _sine_backward(linear, out, d_out, d_linear, d_bias, values, carried, sizes[0])
        product(stack[start:stop].T, d_linear, _layer(term, sizes, 0)[:-1])
        for i in range(len(term)):
            d_flat[i] += term[i]


@compiled(parallel=True)
def forward_in_threads(
    bounds: np.ndarray, blocks: np.ndarray, work: Any, result: np.ndarray
) -> None:
    """Run `forward` in parallel. Thread n takes the blocks from bounds[n] to bounds[n + 1]."""
    sizes, flat, stack, saved = work
    for n in prange(len(bounds) - 1):
        forward(blocks[bounds[n] : bounds[n + 1]], (sizes, flat, stack, saved), result)


@compiled(parallel=True)
def backward_in_threads(
    bounds: np.ndarray, blocks: np.ndarray, work: Any, d_result: np.ndarray, d_flat: np.ndarray
) -> None:
    """Run `backward` in parallel. Each thread adds to its own row of `d_flat`."""
    sizes, flat, stack, saved = work
    for n in prange(len(bounds) - 1):
        share = blocks[bounds[n] : bounds[n + 1]]
        backward(share, (sizes, flat, stack, saved), d_result, d_flat[n])
