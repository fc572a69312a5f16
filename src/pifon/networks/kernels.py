"""The element-wise part of a sine layer and of its backward pass, compiled for the CPU.

Arrays are float32, stacked as `layers.Rows` describes. Numba brings its own compiler and caches
the result. PyTorch's sin and cos alone take longer than these whole loops.
"""

import math

import numpy as np
from numba import njit

_kernel = njit(cache=True, fastmath={"contract"}, error_model="numpy", nogil=True)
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
def forward(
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
def backward(
    linear: np.ndarray,
    out: np.ndarray,
    d_out: np.ndarray,
    d_linear: np.ndarray,
    d_bias: np.ndarray,
    values: int,
    carried: int,
    dim: int,
) -> None:
    """Fill `d_linear` and add to `d_bias`. The prefix d_ is the loss's derivative by a thing."""
    width = linear.shape[1]
    inner, outer = linear.reshape(-1), out.reshape(-1)
    d_inner, d_outer = d_linear.reshape(-1), d_out.reshape(-1)
    start, size = values * width, carried * width
    for i in range(start):
        d_inner[i] = d_outer[i] * inner[i]

    cos, sin = inner[start - size : start], outer[start - size : start]
    d_z, last = d_inner[start - size : start], start + dim * size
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
