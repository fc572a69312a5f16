"""Balanced SSFP: one phase from several phase cycles, and the bands of a single one.

At TE = TR / 2, with an RF phase increment Δ and a precession θ = 2π f TR − Δ, the signal is

    S = exp(iφ + iΔ/2) · [(1 − E2) cos(θ/2) + i (1 + E2) sin(θ/2)] · a real factor

(Zur, Stokar and Bendel 1988). As E2 is near 1, S² exp(−iΔ) has the phase 2φ + π whatever B0 is,
except at a band, where S is small and changes its sign.
"""

import numpy as np
from scipy import ndimage

from pifon.data.errors import InputError
from pifon.data.voxels import scatter
from pifon.preprocess.tools.unwrap import TURN, unwrap

FEWEST_CYCLES = 3
_COHERENT = 0.85  # the cycles' sum over the sum of their sizes, in a typical voxel
_BAND = 2  # voxels to either side of a change of sign, in which the phase swings


def from_cycles(
    phases: list[np.ndarray], images: list[np.ndarray], degrees: list[float], where: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Combine the phase cycles of balanced SSFP into one transceive phase.

    Args:
        phases: Each cycle's phase in rad, on the scan's grid.
        images: Each cycle's magnitude image, or none at all.
        degrees: Each cycle's RF phase increment in degrees.
        where: The mask of the voxels to combine.

    Returns:
        The transceive phase in rad, up to a constant, and its inverse variance in any scale. Both
        run over the voxels of `where`.
    """
    if len(degrees) != len(phases):
        raise InputError(f"Give --phase-increments, one for each of the {len(phases)} phases.")
    if len({angle % 360 for angle in degrees}) < FEWEST_CYCLES:
        raise InputError(
            f"--phase-increments needs {FEWEST_CYCLES} different increments, in degrees. If you "
            "have fewer cycles, give only the cycle with the fewest bands."
        )
    sizes = np.array([image[where] for image in images] or np.ones((len(phases), where.sum())))
    squares = sizes**2 * np.exp(2j * np.array([phase[where] for phase in phases]))
    power = np.sum(sizes**2, 0) + 1e-30
    # Scanners count Δ either way, and some turn the receiver by Δ / 2 themselves.
    sums = [np.exp(-1j * sign * np.radians(degrees)) @ squares for sign in (1, -1, 0)]
    coherence = [np.median(np.abs(each) / power) for each in sums]
    if max(coherence) < _COHERENT:
        raise InputError(
            "The phases do not fit the cycles of balanced SSFP with these --phase-increments. "
            "Give them "
            "in degrees, in the order of the files or volumes, with the echo at half of TR."
        )
    doubled = scatter(np.angle(sums[np.argmax(coherence)]), where)
    return unwrap(doubled, where)[where] / 2, power


def without_bands(phase: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unwrap a phase of balanced SSFP, and remove the half turn that lies beyond each band.

    Args:
        phase: The phase of one cycle in rad, with NaN where it is missing.
        mask: The body, of the same shape.

    Returns:
        The unwrapped phase in rad, and a mask of the voxels near the bands.
    """
    smooth = unwrap(2 * phase, mask) / 2
    sign = np.nan_to_num(np.round((smooth - phase) / (TURN / 2)) % 2 * 2 - 1)
    size = 2 * _BAND + 1
    return smooth, ndimage.maximum_filter(sign, size) - ndimage.minimum_filter(sign, size) > 1
