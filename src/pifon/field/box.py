"""The body's voxels in a box around them, for filters and for smooth functions."""

from functools import cached_property

import numpy as np
import torch
from scipy import fft, ndimage
from torch import Tensor

from pifon.field.lattice import Lattice

_PADDING = 6  # voxels, which keep the body's opposite ends apart
_WIDTH = 3**-0.5  # a bump's standard deviation over the bumps' spacing, as in a cubic B-spline


class Box:
    """A padded box around the body, in which values on the body's voxels are filtered by FFT.

    A filter is given as its response at each wave vector. Every response is real and even, so every
    filter is self-adjoint.
    """

    def __init__(self, lattice: Lattice) -> None:
        voxels = np.argwhere(lattice.mask)
        self.lattice = lattice
        self.corner = voxels.min(0)
        self.spacing = lattice.spacing
        sizes = np.ptp(voxels, axis=0) + 1 + _PADDING * lattice.active
        self.shape = [fft.next_fast_len(int(size), real=True) for size in sizes]
        places = np.ravel_multi_index(tuple((voxels - self.corner).T), self.shape)
        self.places = torch.from_numpy(places)

    def volume(self, values: Tensor) -> Tensor:
        """Place the `values` of the body's voxels in the box, with zeros outside the body."""
        return torch.zeros(self.shape).view(-1).index_copy_(0, self.places, values).view(self.shape)

    def values(self, volume: Tensor) -> Tensor:
        """Pick the values of the body's voxels from a `volume` of the box's shape."""
        return volume.reshape(-1).index_select(0, self.places)

    @cached_property
    def wave_numbers(self) -> tuple[np.ndarray, ...]:
        """The wave numbers along each axis, as shares of that axis's Nyquist limit."""
        cycles = [*map(fft.fftfreq, self.shape[:2]), fft.rfftfreq(self.shape[2])]
        return np.ix_(*(2 * each.astype(np.float32) for each in cycles))

    @cached_property
    def k_squared(self) -> Tensor:
        """The squared length of each wave vector, in (rad/m)²."""
        pairs = zip(self.wave_numbers, self.spacing.tolist(), strict=True)
        return torch.as_tensor(sum((np.pi * k / side) ** 2 for k, side in pairs))

    def filter(self, values: Tensor, response: Tensor) -> Tensor:
        """Filter the `values` of the body's voxels with this `response` at each wave vector."""
        spectrum = torch.fft.rfftn(self.volume(values))
        torch.view_as_real(spectrum).mul_(response[..., None])
        return self.values(torch.fft.irfftn(spectrum, self.shape))


class Bumps:
    """Gaussian bumps on a grid of this `spacing` in m, or on the voxels where those are larger.

    At every point the squares of the bumps add up to 1. So independent heights of a given variance
    give a smooth field of the same variance.
    """

    def __init__(self, box: Box, spacing: float) -> None:
        self.box, self.spacing, self.matrices = box, spacing, []
        for first, size, side in zip(box.corner, box.shape, box.spacing, strict=True):
            # The bumps are tied to the scan's grid, so that another mask does not move them.
            places = (first + np.arange(size)) / max(spacing / side, 1)
            centres = np.arange(np.floor(places[0] - 0.4), np.ceil(places[-1] + 0.4) + 1)
            distances = (places[:, None] - (centres if size > 1 else places)) / _WIDTH
            heights = np.exp(-(distances**2) / 2) * (np.abs(distances) < 5)
            self.matrices.append(
                torch.tensor(heights / np.linalg.norm(heights, axis=1)[:, None]).float()
            )
        self.shape = [matrix.shape[1] for matrix in self.matrices]
        self.size = int(np.prod(self.shape))
        self.blur_variance = 2 * (_WIDTH * spacing) ** 2

    def volume(self, heights: Tensor) -> Tensor:
        """Add up the bumps with these `heights`, on the whole box."""
        return _along_axes(heights.view(self.shape), self.matrices)

    def sums(self, values: Tensor) -> Tensor:
        """Sum the body's `values`, weighted by each bump. This is the transpose of `volume`."""
        return _along_axes(self.box.volume(values), [matrix.T for matrix in self.matrices])

    def blurred(self, values: Tensor) -> Tensor:
        """Blur the body's `values` by a Gaussian of variance `blur_variance`, up to a factor."""
        return self.box.values(self.volume(self.sums(values)))

    def pooled(self, heights: Tensor) -> Tensor:
        """Compute the weighted mean of each bump's value and its neighbours' values."""
        volume = ndimage.gaussian_filter(heights.view(self.shape).numpy(), 0.85, radius=1)
        return torch.from_numpy(volume).view(-1)

    def variances(self, of_heights: Tensor) -> Tensor:
        """Compute the variance in each voxel of the body, from those of independent heights."""
        return self.box.values(
            _along_axes(of_heights.view(self.shape), [matrix**2 for matrix in self.matrices])
        )


def _along_axes(volume: Tensor, matrices: list[Tensor]) -> Tensor:
    """Multiply a `volume` by one matrix along each of its three axes."""
    x, y, z = matrices
    return y @ (x @ volume.flatten(1)).view(len(x), *volume.shape[1:]) @ z.T
