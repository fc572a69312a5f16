"""An estimate of what Bz, which no scanner measures, adds to the flux of B1+.

Eddy currents that close along the bore bend B1+ along z and create Bz together. In a uniform
sphere, Bz = −(x − iy) ∂zB1+ / 4 exactly, to first order in frequency; in a long cylinder both
sides vanish. The coil bends B1+ too, but its field has no curl: its Bz cancels its flux.
Both relations are applied to a quadratic fit of the field.
"""

import numpy as np

from pifon.field.lattice import Lattice
from pifon.preprocess.polynomials import monomials

_SAMPLE = 10_000  # voxels
_LOSSLESS = 0.1  # of |εc|: with a smaller loss, all bending passes for the body's


def axial_flux(lattice: Lattice, bore: np.ndarray, field: np.ndarray) -> np.ndarray:
    """(3, voxels): the terms in Bz on the face ahead of each voxel. They have no divergence."""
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
    """The body's part. That has the phase of εc, as the Laplacian has, and the coil's part none."""
    source, relative = laplacian / mean, derivatives / mean
    doubt = _LOSSLESS**2 * abs(source) ** 2 + 1e-30
    of_coil = (relative.real * source.imag - relative.imag * source.real) * source.imag
    return derivatives - mean * of_coil / (source.imag**2 + doubt)
