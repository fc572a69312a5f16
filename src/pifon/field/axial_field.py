"""An estimate of what Bz, which no scanner measures, adds to the flux of B1+.

Eddy currents that close along the bore bend B1+ along z and create Bz together. In a uniform
sphere, Bz = −(x − iy) ∂zB1+ / 4 exactly, to first order in frequency; in a long cylinder both
sides vanish. The coil bends B1+ too, but its field has no curl: its Bz cancels its flux.
Both relations are applied to a quadratic fit of the field.
"""

import numpy as np

from pifon.field.lattice import Lattice
from pifon.preprocess.tools.polynomials import monomials

_SAMPLE = 10_000  # voxels
_LOSSLESS = 0.1  # of |εc|: with a smaller loss, all bending is attributed to the body


def axial_flux(lattice: Lattice, bore: np.ndarray, field: np.ndarray) -> np.ndarray:
    """Estimate the flux F that Bz adds to the equation of B1+, from B1+ itself.

    Args:
        lattice: The body's voxels.
        bore: (3,) the unit vector along the bore, in the grid's axes. It is reversed for B1−.
        field: (voxels,) the complex B1+.

    Returns:
        (3, voxels) F on the face ahead of each voxel, in the field's unit per m. It has no
        divergence, and is zero for a single slice.
    """
    if not lattice.active.all():
        return np.zeros((3, lattice.size), np.complex64)
    some = slice(None, None, 1 + lattice.size // _SAMPLE)
    frame = np.vstack([np.linalg.svd(bore[None])[2][1:], bore])
    fit = np.linalg.lstsq(monomials(lattice.positions[some] @ frame.T, 2), field[some])[0]
    along_z = np.array([fit[3], 2 * fit[9]])  # the slope and the curvature
    induced = _induced(along_z, 2 * (fit[4] + fit[6] + fit[9]), field[some].mean())
    slope, curvature = induced / 4 - (along_z - induced)  # of the flux

    flux = np.empty((3, lattice.size), np.complex64)
    across = np.eye(3) - np.outer(bore, bore)
    # The flux is linear in position: this is its derivative, with a row for each component.
    gradient = -curvature / 2 * (across + 1j * np.cross(bore, across).T)
    gradient += curvature * np.outer(bore, bore)
    for axis, step in enumerate(lattice.spacing):
        flux[axis] = lattice.positions @ gradient[axis].astype(np.complex64)
        flux[axis] += slope * bore[axis] + gradient[axis, axis] * step / 2
    return flux


def _induced(derivatives: np.ndarray, laplacian: complex, mean: complex) -> np.ndarray:
    """Extract the body's part of the field's `derivatives` along the bore.

    Relative to the `mean` field, the body's part has the phase of εc, as the `laplacian` has. The
    coil's part is real.
    """
    source, relative = laplacian / mean, derivatives / mean
    ridge = _LOSSLESS**2 * abs(source) ** 2 + 1e-30
    of_coil = (relative.real * source.imag - relative.imag * source.real) * source.imag
    return derivatives - mean * of_coil / (source.imag**2 + ridge)


def flux_of(
    lattice: Lattice, bore: np.ndarray, across: np.ndarray, axial: np.ndarray
) -> np.ndarray:
    """Compute the flux F that a known Bz adds to the equation of B1+.

    With z along the `bore` and x `across` it, F = (∂z, i ∂z, −∂x − i ∂y) Bz / 2. That is the curl
    of Bz · (i, −1, 0) / 2, which is taken on the voxels' edges so that it has no divergence.

    Args:
        lattice: The body's voxels.
        bore: (3,) the unit vector along the bore, in the grid's axes.
        across: (3,) a unit vector at a right angle to the bore.
        axial: Bz on the lattice's grid and one voxel beyond it on every side.

    Returns:
        (3, voxels) F on the face ahead of each voxel, in the unit of Bz per m.
    """
    direction = (1j * across - np.cross(bore, across)) / 2

    def ahead(values: np.ndarray, axis: int) -> np.ndarray:
        return (values + np.roll(values, -1, axis)) / 2

    edges = [direction[a] * ahead(ahead(axial, (a + 1) % 3), (a + 2) % 3) for a in range(3)]

    def slope(component: int, axis: int) -> np.ndarray:
        return (edges[component] - np.roll(edges[component], 1, axis)) / lattice.spacing[axis]

    curl = [slope((a + 2) % 3, (a + 1) % 3) - slope((a + 1) % 3, (a + 2) % 3) for a in range(3)]
    return np.array([each[1:-1, 1:-1, 1:-1][lattice.mask] for each in curl], np.complex64)
