"""What a scan adds to the phase at will: a constant for each separate piece, and a linear ramp.

Both are taken out before anything else looks at the phase, so they leave no trace in the fit. By
convention, the phase then has no mean slope over the body, as in a symmetric body at the coil's
centre. Where anatomy tells the field's true slope, the fit adds that back.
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
    """Find the gauge of a `phase` at the body's voxels, which is NaN where it is missing."""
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
    centred = points - points.mean(0)
    return monomials(centred / np.abs(centred).max(), _DEGREE)
