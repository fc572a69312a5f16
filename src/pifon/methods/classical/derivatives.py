"""Savitzky-Golay derivatives: those of a least-squares polynomial about each voxel."""

from itertools import product
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field, PositiveInt
from scipy import ndimage

from pifon.data.errors import InputError
from pifon.data.grid import Grid
from pifon.data.maps import Maps
from pifon.data.measurement import Measurement
from pifon.data.options import Options
from pifon.data.remarks import Remark
from pifon.methods.base import Method
from pifon.physics.medium import conductivity_of


class Kernel(Options):
    """The neighbourhood of a voxel in which a polynomial is fitted, and the polynomial's degree."""

    shape: Literal["ellipsoid", "cuboid", "cross"]
    semi_axes: tuple[PositiveInt, PositiveInt, PositiveInt]  # voxels along x, y, z
    degree: int = Field(ge=2)

    def footprint(self, grid: Grid) -> np.ndarray:
        """Mark the kernel's voxels in a boolean array (x, y, z) that is centred on the kernel."""
        radii = [r if axis in grid.active else 0 for axis, r in enumerate(self.semi_axes)]
        offsets = np.ogrid[tuple(slice(-radius, radius + 1) for radius in radii)]
        reach = np.stack(np.broadcast_arrays(*map(np.divide, offsets, self.semi_axes))) ** 2
        if self.shape == "cross":
            return (reach > 0).sum(0) <= 1
        return (reach.sum(0) if self.shape == "ellipsoid" else reach.max(0)) <= 1 + 1e-9


class Classical(Method):
    """The options and the steps that both classical methods share."""

    phase_only: bool  # ignore |B1+|, and give σ alone
    kernel: Kernel

    def signal(self, measurement: Measurement) -> np.ndarray:
        """Return the signal to differentiate: the complex B1+, or the transmit phase in rad."""
        if self.phase_only:
            return np.where(measurement.measured, measurement.phase, np.nan)
        return measurement.signal

    def maps(self, measurement: Measurement, eps_c: np.ndarray) -> Maps:
        """Convert the complex relative permittivity εc (x, y, z) into maps of σ and εr."""
        warning = (
            "This variant interpolates the B1+ map, which distorts its curvature. The "
            "permittivity suffers most; variant=auto fits the map on its own grid."
        )
        return Maps(
            grid=measurement.grid,
            mask=measurement.mask,
            conductivity=conductivity_of(eps_c, measurement.frequency),
            permittivity=eps_c.real,
            warnings=(Remark("interpolated-b1-map", warning),)
            if measurement.original("magnitude")
            else (),
        )


class Derivatives(NamedTuple):
    """Derivatives along the grid's active axes, in SI units, at voxels `where` the kernel fits."""

    where: np.ndarray
    gradient: np.ndarray  # (dim, voxels)
    second: np.ndarray  # (dim, voxels): ∂²/∂x², ...


def savitzky_golay(signal: np.ndarray, grid: Grid, kernel: Kernel) -> Derivatives:
    """Differentiate a signal by fitting a polynomial around each voxel.

    Args:
        signal: A real or complex array (x, y, z), which is NaN where it is not known.
        grid: The signal's grid.
        kernel: The neighbourhood and the degree of each fit.

    Returns:
        The first derivatives per m and the second derivatives per m², at the voxels whose whole
        neighbourhood is known.
    """
    footprint = kernel.footprint(grid)
    dim = len(grid.active)
    where = ndimage.binary_erosion(np.isfinite(signal), footprint)
    if not where.any():
        raise InputError(
            "The Savitzky-Golay kernel fits nowhere among the measured voxels. Use smaller "
            "variant.kernel.semi_axes, or a variant that completes missing voxels, such as auto."
        )
    offsets = (np.argwhere(footprint) - np.array(footprint.shape) // 2)[:, grid.active]
    powers = [p for p in product(range(kernel.degree + 1), repeat=dim) if sum(p) <= kernel.degree]
    design = np.stack([(offsets**p).prod(1) for p in powers], 1)
    fit = np.linalg.pinv(design)
    signal = np.nan_to_num(signal)

    def coefficient(power: np.ndarray) -> np.ndarray:
        term = powers.index(tuple(power))
        if not np.isclose(fit[term] @ design[:, term], 1):
            raise InputError(
                f"The kernel is too small for variant.kernel.degree={kernel.degree}. Lower the "
                "degree, or use larger variant.kernel.semi_axes."
            )
        weights = np.zeros(footprint.shape)
        weights[footprint] = fit[term]
        return ndimage.correlate(signal, weights)[where]

    units = np.eye(dim, dtype=int)
    spacing = grid.spacing[grid.active, None]
    gradient = np.stack([coefficient(unit) for unit in units]) / spacing
    second = np.stack([2 * coefficient(2 * unit) for unit in units]) / spacing**2
    return Derivatives(where, gradient, second)
