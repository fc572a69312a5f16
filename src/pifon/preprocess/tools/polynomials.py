"""Smooth functions over a body."""

from itertools import product

import numpy as np
from scipy.special import sph_harm_y

_SAMPLE = 30_000  # points that suffice to tell which terms the body determines


def monomials(points: np.ndarray, degree: int) -> np.ndarray:
    """Evaluate all monomials up to `degree` at `points` (points, dim), as (points, terms).

    The lowest degrees come first: the constant 1, then the coordinates in their order.
    """
    dim = points.shape[1]
    powers = [p for p in product(range(degree + 1), repeat=dim) if sum(p) <= degree]
    powers.sort(key=lambda p: (sum(p), p[::-1]))
    by_axis = np.polynomial.polynomial.polyvander(points, degree).transpose(1, 2, 0).copy()
    terms = np.empty((len(powers), len(points)), points.dtype)
    for term, power in zip(terms, powers, strict=True):
        term[:] = by_axis[range(dim), power].prod(0)
    return terms.T


def smooth_basis(points: np.ndarray, degree: int) -> np.ndarray:
    """Build polynomials that are orthogonal over `points` (points, dim), as (points, terms).

    Each has a mean square of 1. The lowest degrees come first, starting with a constant. Terms that
    the points do not distinguish from earlier terms, as across a thin slab, are left out.
    """
    centred = points - points.mean(0)
    scaled = (centred / np.abs(centred).max()).astype(np.float32)
    sample = monomials(scaled[:: 1 + len(scaled) // _SAMPLE], degree).astype(float)
    remainders = np.abs(np.diagonal(np.linalg.qr(sample, mode="r")))
    kept = np.flatnonzero(remainders > 1e-3 * np.linalg.norm(sample, axis=0)[: len(remainders)])
    triangle = np.linalg.qr(sample[:, kept], mode="r") / np.sqrt(len(sample))
    triangle *= np.sign(triangle.diagonal())[:, None]
    mixing = np.linalg.inv(triangle).astype(np.float32)
    basis = np.empty((len(points), len(kept)), np.float32)
    for first in range(0, len(points), _SAMPLE):  # in pieces that stay in the cache
        some = slice(first, first + _SAMPLE)
        basis[some] = monomials(scaled[some], degree)[:, kept] @ mixing
    return basis


def robust_fit(basis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Fit `basis` (points, terms) to the finite `values` (points,), and give the coefficients.

    Cauchy's loss gives outliers less weight.
    """
    known = np.flatnonzero(np.isfinite(values))
    known = known[:: 1 + len(known) // _SAMPLE]
    basis = basis[known].astype(float)
    values = values[known]
    weights = np.ones(len(known))
    for _ in range(8):
        weighted = basis.T * weights
        coefficients = np.linalg.lstsq(weighted @ basis, weighted @ values, rcond=1e-9)[0]
        errors = np.abs(basis @ coefficients - values)
        weights = 1 / (1 + (errors / (3.5 * np.median(errors) + 1e-30)) ** 2)
    return coefficients


def harmonics(points: np.ndarray, degrees: range) -> np.ndarray:
    """Evaluate the solid spherical harmonics of `degrees` at `points` (points, 3).

    The result has the shape (terms, points), and each term has an RMS of 1. The terms have no
    Laplacian, like the field of a coil in the air.
    """
    centred = points - points.mean(0)
    radii = np.linalg.norm(centred, axis=1).clip(1e-12)
    angles = np.arccos(centred[:, 2] / radii), np.arctan2(centred[:, 1], centred[:, 0])
    terms = []
    for degree in degrees:
        for order in range(degree + 1):
            term = (radii / radii.max()) ** degree * sph_harm_y(degree, order, *angles)
            terms += [term.real, term.imag] if order else [term.real]
    return np.array([term / term.std() for term in terms if term.std() > 1e-6], np.float32)
