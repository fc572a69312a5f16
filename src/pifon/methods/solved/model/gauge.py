"""The gauge: the arbitrary part of a scan's phase.

The gauge is a constant for each separate piece of the body, and a linear ramp. Both are removed
before anything else uses the phase, so they do not affect the fit. By convention, the phase then
has no mean slope over the body, as in a symmetric body at the coil's centre. Where the anatomy
reveals the field's true slope, the fit adds that slope back.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pifon.field.lattice import Lattice
from pifon.preprocess.tools.compartments import compartments
from pifon.preprocess.tools.polynomials import monomials, robust_fit

_DEGREE = 4  # of the polynomial that follows the phase across a head


class Gauge(NamedTuple):
    ramp: np.ndarray  # (3,) in rad/m, along the grid's axes
    phase: np.ndarray  # rad in each voxel of the body: the ramp and the constants


def gauge_of(phase: np.ndarray, lattice: Lattice, has_ramp: bool) -> Gauge:
    """Find the constants and the ramp that a phase contains.

    Args:
        phase: (voxels,) in rad, with NaN where it is missing.
        lattice: The body's voxels.
        has_ramp: Whether the scan may have a ramp. If not, the ramp is zero.
    """
    known = np.isfinite(phase)
    pieces = ndimage.label(lattice.mask)[0][lattice.mask]
    counts = np.bincount(pieces, known).clip(1)

    def means(values: np.ndarray) -> np.ndarray:
        return (np.bincount(pieces, np.where(known, values, 0)) / counts)[pieces]

    # The constants that join the pieces most smoothly, since a thin wall does not break a field.
    terms = _terms(lattice.positions)[:, 1:]
    centred = np.transpose([term - means(term) for term in terms.T])
    joined = terms @ robust_fit(centred, phase - means(phase))
    constants = means(phase - joined)
    ramp = np.zeros(3)
    if has_ramp:
        steps = lattice.gradient(smooth_phase(phase - constants, lattice))
        ramp = steps[:, lattice.inner].mean(1) / lattice.spacing
    gauge = constants + lattice.positions @ ramp
    return Gauge(ramp, gauge + np.nanmean(phase - gauge))


def smooth_phase(phase: np.ndarray, lattice: Lattice) -> np.ndarray:
    """Fit a polynomial to the phase of each compartment."""
    numbers = compartments(lattice.mask)[lattice.mask]
    smooth = np.zeros(lattice.size)
    for own in np.unique(numbers)[:, None] == numbers:
        terms = _terms(lattice.positions[own])
        smooth[own] = terms @ robust_fit(terms, phase[own])
    return smooth


def _terms(points: np.ndarray) -> np.ndarray:
    """Evaluate the monomials at the `points`, after centring them and scaling them to ±1."""
    centred = points - points.mean(0)
    return monomials(centred / np.abs(centred).max(), _DEGREE)
