"""A first estimate of the phase that the transmit channels share, which no scanner measures.

If b is the channels' vector with any smooth common phase, then B = b·exp(iθ) obeys Helmholtz's
equation in a uniform region where

    ∇²b + 2i ∇θ·∇b + (k² + i∇²θ − |∇θ|²) b = 0.

The last term is parallel to b. The rest is linear in θ, and needs nothing of the medium.
"""

from dataclasses import replace

import numpy as np
from scipy import fft
from scipy.spatial import KDTree

from pifon.data.errors import InputError
from pifon.data.measurement import Measurement
from pifon.data.voxels import nearest_index
from pifon.preprocess.tools.polynomials import monomials

_PATCHES, _PATCH = 500, {2: 60, 3: 250}  # their number, and by dimension their voxels
_DEGREE = 4  # of θ
_REWEIGHTINGS = 8
_RIDGE = 1e-5  # holds the terms of θ that the channels leave open


def with_common_phase(scan: Measurement) -> Measurement:
    """Estimate the channels' common phase, and give the scan with smooth, nearly absolute phases.

    `scan` must be `in_xyz`. The result does not depend on the common phase that `scan` had, nor on
    the order of its channels.
    """
    fields, measured = scan.signal, scan.measured
    if measured.sum() < _PATCH.get(len(scan.grid.active), np.inf):
        raise InputError(
            f"Only {measured.sum()} voxels are measured, which is too few to estimate the phase "
            "that the transmit channels share. Check the mask."
        )
    fields = fields * np.exp(-1j * _rough_part(np.nan_to_num(fields), measured))[..., None]
    points = scan.grid.positions(measured)
    fields[measured] *= np.exp(1j * _smooth_part(fields[measured], points))[:, None]
    return replace(scan, phase=np.angle(fields * np.nansum(fields).conj()))


def _rough_part(fields: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Find the common phase whose removal makes the channels turn least between neighbours.

    No channel or combination serves as the reference, since each has zeros at high field.

    Args:
        fields: The channels' complex B1+, (x, y, z, channels).
        measured: True in the voxels that have data, (x, y, z).

    Returns:
        The phase in rad, (x, y, z).
    """
    fields = fields[nearest_index(measured)]
    along = [np.moveaxis(fields, axis, 0) for axis in range(3)]
    steps = [
        np.moveaxis(np.angle(np.sum(each[:-1].conj() * each[1:], -1)), 0, axis)
        for axis, each in enumerate(along)
    ]
    # Summed outward from the centre, axis by axis, the steps leave no vortex.
    centre = np.argwhere(measured).mean(0).round().astype(int)
    phase = np.zeros(measured.shape)
    for axis, step in enumerate(steps):
        for later in range(axis + 1, 3):
            step = step.take([centre[later]], later)
        summed = np.insert(step.cumsum(axis), 0, 0, axis)
        phase += summed - summed.take([centre[axis]], axis)
    # What that leaves is small, and is spread evenly by Poisson's equation.
    divergence, eigenvalues = np.zeros(phase.shape), np.zeros(phase.shape)
    for axis, step in enumerate(steps):
        left = np.angle(np.exp(1j * (step - np.diff(phase, axis=axis))))
        divergence += np.diff(left, axis=axis, prepend=0, append=0)
        eigenvalues += 2 * np.cos(np.pi * np.indices(phase.shape)[axis] / phase.shape[axis]) - 2
    eigenvalues[0, 0, 0] = np.inf
    return phase + fft.idctn(fft.dctn(divergence) / eigenvalues)


def _smooth_part(fields: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Fit the smooth common phase θ as a polynomial, by the equation in the module's docstring.

    Patches on an interface between tissues are treated as outliers, and given less weight.

    Args:
        fields: The channels' complex values b, (voxels, channels).
        points: The voxels' positions in m, (voxels, dim).

    Returns:
        θ in rad, (voxels,).
    """
    points = points - points.mean(0)
    points /= np.abs(points).max()
    centres, value, gradient, laplacian = _derivatives(fields, points)
    size = np.linalg.norm(value, axis=-1, keepdims=True).clip(1e-300)

    def across(vectors: np.ndarray) -> np.ndarray:
        """Give the part of each vector that is orthogonal to b, divided by |b|."""
        unit = value / size
        return (vectors - unit * np.sum(unit.conj() * vectors, -1, keepdims=True)) / size

    nudges = 1e-4 * np.eye(points.shape[1])
    slopes = [monomials(centres + n, _DEGREE) - monomials(centres - n, _DEGREE) for n in nudges]
    design = np.einsum("apc,apt->pct", 2j * across(gradient), np.array(slopes)[..., 1:] / 2e-4)
    right = -across(laplacian)
    weights = np.ones(len(centres))
    for _ in range(_REWEIGHTINGS):
        weighted = (weights[:, None, None] * design.conj()).reshape(-1, design.shape[-1]).T
        normal = (weighted @ design.reshape(weighted.T.shape)).real
        normal += (_RIDGE * normal.diagonal().mean() + 1e-12) * np.eye(len(normal))
        coefficients = np.linalg.solve(normal, (weighted @ right.ravel()).real)
        squares = np.sum(np.abs(design @ coefficients - right) ** 2, -1)
        weights = 1 / (squares + np.median(squares) + 1e-300)
    return monomials(points, _DEGREE)[:, 1:] @ coefficients


def _derivatives(fields: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, ...]:
    """Fit a cubic to each channel on random patches, and give its derivatives at their centres.

    Args:
        fields: The channels' complex values, (voxels, channels), with NaN where they are missing.
        points: The voxels' positions, (voxels, dim). The derivatives are in the same length unit.

    Returns:
        The centres (patches, dim), the values (patches, channels), the gradients
        (dim, patches, channels) and the Laplacians (patches, channels). The last three are zero for
        a channel that is missing in much of the patch.
    """
    dim = points.shape[1]
    chosen = np.random.default_rng(0).integers(len(points), size=_PATCHES)
    members = KDTree(points).query(points[chosen], _PATCH[dim])[1]
    centres = points[members].mean(1)
    offsets = points[members] - centres[:, None]
    length = offsets.std()
    terms = monomials(offsets.reshape(-1, dim) / length, 3).reshape(*members.shape, -1)
    values = np.moveaxis(fields[members], -1, 0)
    fits = np.zeros((len(values), _PATCHES, terms.shape[-1]), complex)
    for fit, channel in zip(fits, values, strict=True):
        known = np.isfinite(channel)
        counted = terms.mT * known[:, None]
        normal = counted @ terms + 1e-6 * np.eye(terms.shape[-1])
        fit[:] = np.linalg.solve(normal, counted @ np.nan_to_num(channel)[..., None])[..., 0]
        fit[known.mean(1) < 0.5] = 0
    of_squares = np.flatnonzero((monomials(2.0 * np.eye(dim), 2) == 4).any(0))
    gradient = fits.T[1 : dim + 1] / length
    laplacian = 2 * fits.T[of_squares].sum(0) / length**2
    return centres, fits.T[0], gradient, laplacian
