"""The many small unknowns of the scan itself: offsets on the boundary, and those of its slices."""

import numpy as np
import torch
from torch import Tensor

from pifon.data.grid import Grid
from pifon.data.measurement import Slices
from pifon.field.lattice import Lattice
from pifon.methods.solved.model.blocks import LocalBlock, Part, Probes


class BoundaryOffsets(LocalBlock):
    """The difference between the field and the data, in each voxel of the boundary.

    `residual` is the index of the residual that measures the same voxels, or None if none does.
    """

    def __init__(
        self, part: Part, lattice: Lattice, variances: Tensor, residual: int | None
    ) -> None:
        self.name, self.part, self.size, self.residual = part, part, lattice.size, residual
        self.edge = torch.from_numpy(np.flatnonzero(~lattice.inner))
        self.variances = variances.expand(lattice.size)[self.edge]

    def effect(self, values: Tensor) -> Tensor:
        return values.new_zeros(self.size).index_copy(0, self.edge, values)

    def curvature(self, probes: Probes) -> Tensor:
        squares = probes.by_unknowns.square().mean(0)
        if self.residual is None:
            # A few probes may far underestimate the curvature. An overestimate does less harm.
            return squares + squares.mean() / 2
        weights = probes.errors[self.residual].weights
        weights = weights[self.edge] + weights.mean()
        return weights * squares.mean() / weights.mean()


def boundary_variances(spread: float, weights: Tensor, signal_weights: Tensor) -> Tensor:
    """Compute the prior variance of each voxel's boundary offset.

    An outlier gets a wide prior. A gap gets a tight prior, since no data constrain its offset.

    Args:
        spread: The prior's standard deviation in a typical voxel, in rad or as a share of |B1+|.
        weights: (voxels,) the weights, lowered for outliers.
        signal_weights: (voxels,) the weights from the signal's strength, which are zero in gaps.
    """
    widening = 1 / (weights / weights[weights > 0].median() + 0.01)
    return spread**2 * torch.where(signal_weights > 0, widening, 0.01)


class SliceOffsets(LocalBlock):
    """The phase that each slice of a 2D scan has of its own, in rad."""

    name, part = "slices", "phase"

    def __init__(self, slices: Slices, grid: Grid, lattice: Lattice) -> None:
        self.axis = int(np.argmax(np.abs(slices.normal @ grid.affine[:3, :3]) / grid.spacing))
        numbers = np.argwhere(lattice.mask)[:, self.axis]
        self.slice_of = torch.from_numpy(numbers - numbers.min())
        count = int(self.slice_of.max()) + 1
        self.variances = torch.full([count], slices.spread**2)
        # Offsets along a parabola would look like conductivity, so that trend is projected out.
        # Random offsets have almost none of it.
        self.trend = torch.linalg.qr(torch.vander(torch.linspace(-1, 1, count), 3))[0]

    def effect(self, values: Tensor) -> Tensor:
        return (values - self.trend @ (values @ self.trend)).index_select(0, self.slice_of)

    def curvature(self, probes: Probes) -> Tensor:
        """Compute the whole matrix of the misfit's second derivatives, directly from C⁻¹.

        An offset is constant within its slice, so only the wave vectors across the slices count.
        """
        errors = probes.errors[0]
        size = errors.box.shape[self.axis]
        line = errors.precision.movedim(self.axis, 0)[: size // 2 + 1, 0, 0]
        roots = torch.bincount(self.slice_of, errors.weights).double().sqrt()
        lags = (torch.arange(len(roots))[:, None] - torch.arange(len(roots))).abs()
        return roots[:, None] * torch.fft.irfft(line.double(), size)[lags] * roots
