"""The free-space Green function on a lattice, and convolution with it by FFT."""

import numpy as np
import torch
from scipy import fft
from scipy.special import ive


def lattice_green(shape: tuple[int, ...], spacing: np.ndarray, k0: float) -> np.ndarray:
    """Compute the Green function G, for which (∇² + k0²)G is −1 at the origin and 0 elsewhere.

    The static part is exact for the seven-point Laplacian. With a sampled 1/r in its place, the
    mismatch near the origin is multiplied by the contrast of tissue, about 100.

    Args:
        shape: The number of offsets along x, y and z.
        spacing: The voxel's sides (3,) in m.
        k0: The wavenumber in vacuum, in 1/m.

    Returns:
        G in m², at the offsets 0 … shape − 1.
    """
    # The heat kernel of the lattice, integrated over time on a logarithmic scale.
    step = 0.25
    times = spacing.min() ** 2 * np.exp(np.arange(-22, 18, step))
    x, y, z = (
        ive(np.arange(size), 2 * times[:, None] / side**2)
        for size, side in zip(shape, spacing, strict=True)
    )
    static = np.einsum("t,ti,tj,tk->ijk", step * times, x, y, z, optimize=True)
    volume = spacing.prod()
    static += 2 * volume / (4 * np.pi) ** 1.5 / np.sqrt(times[-1] * np.exp(step / 2))  # the tail

    r = np.linalg.norm(np.moveaxis(np.indices(shape), 0, -1) * spacing, axis=-1).clip(1e-12)
    return static + volume * np.expm1(-1j * k0 * r) / (4 * np.pi * r)


class GreenConvolution:
    """Maps a source on a grid to its potential G ∗ source on the same grid."""

    def __init__(self, shape: tuple[int, ...], spacing: np.ndarray, k0: float) -> None:
        self.shape = shape
        self.padded = tuple(fft.next_fast_len(2 * size - 1, real=True) for size in shape)
        offsets = [np.minimum(np.arange(size), size - np.arange(size)) for size in self.padded]
        green = lattice_green(tuple(size // 2 + 1 for size in self.padded), spacing, k0)
        self.spectrum = fft.fftn(green[np.ix_(*offsets)]).astype(np.complex64)

    def __call__(self, source: torch.Tensor) -> torch.Tensor:
        # One axis at a time, which spares the transforms of the padding.
        values = source.numpy()
        with fft.set_workers(torch.get_num_threads()):
            for axis in (0, 1, 2):
                values = fft.fft(values, self.padded[axis], axis)
            values *= self.spectrum
            for axis in (2, 1, 0):
                values = fft.ifft(values, axis=axis, overwrite_x=True)
                values = values[(slice(None),) * axis + (slice(self.shape[axis]),)]
        return torch.from_numpy(values.copy())
