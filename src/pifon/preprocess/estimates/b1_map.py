"""A B1+ map on a grid of its own, as samples of the field on the phase's grid.

If the map were interpolated, its noise would become smooth, and be mistaken for the field's
curvature.
"""

from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from pifon.data.errors import InputError
from pifon.data.grid import Grid
from pifon.data.image import Image, overlaps
from pifon.data.measurement import Measurement
from pifon.data.voxels import scatter
from pifon.preprocess.tools.compartments import compartments
from pifon.preprocess.tools.noise import robust_sd
from pifon.preprocess.tools.polynomials import robust_fit, smooth_basis

_DEGREE = 6  # of the polynomial that follows ln|B1+| across a head at 3 T
_SAMPLES_PER_TERM, _SAMPLES_PER_DEGREE = 8, 4  # in all, and along one axis
_COVERED = 0.9  # of a map's voxel that must lie in the body, over the most that any does
_FEWEST_SAMPLES = 30
_LEAST_NOISE = 1e-3  # of the median
_OUTLYING = 3.0  # standard deviations


class MapSamples(NamedTuple):
    """The map's voxels that lie in the body. Values are in the map's own scale."""

    where: Image  # of bools: those voxels, on the map's grid with axes x, y, z
    averaging: sparse.csr_array  # (samples, voxels of the mask): each row sums to 1
    values: np.ndarray
    smooth: np.ndarray  # (voxels of the mask,): a polynomial's fit, free of noise and outliers
    noise: float
    weights: np.ndarray  # 1, or less for an outlier


# A cache, since several steps ask for the samples. A task's measurement is never changed.
_FOUND: WeakKeyDictionary[Measurement, MapSamples | None] = WeakKeyDictionary()


def map_samples(measurement: Measurement) -> MapSamples | None:
    """Give the B1+ map's samples, or None unless the map came on another grid than the phase."""
    if measurement not in _FOUND:
        b1_map = measurement.original("magnitude")
        _FOUND[measurement] = b1_map and _sampled(b1_map, measurement)
    return _FOUND[measurement]


def _sampled(b1_map: Image, measurement: Measurement) -> MapSamples:
    """Select the map's voxels in the body, and estimate their noise from a fit to ln|B1+|."""
    mask, grid = measurement.mask, Grid(b1_map.values.shape, b1_map.affine)
    b1_map = Image(grid.to_xyz(b1_map.values), grid.xyz.affine)
    known = np.isfinite(b1_map.values)
    shares = overlaps(known, b1_map.affine, Image(mask, measurement.grid.affine))[:, mask.ravel()]
    covered = shares.sum(1)
    inside = covered > _COVERED * covered.max()
    if inside.sum() < _FEWEST_SAMPLES:
        raise InputError(
            f"Only {inside.sum()} voxels of the B1+ map lie in the body. Check that it overlaps "
            "the phase, or leave --b1-map out."
        )
    averaging = sparse.csr_array(shares[inside] / covered[inside, None], dtype=np.float32)
    averaging.eliminate_zeros()
    values = b1_map.values[known][inside]

    points = measurement.grid.positions(mask)
    numbers = compartments(mask)[mask]
    logs = _polynomial(points, averaging, np.log(values), _DEGREE)
    for number in range(1, 1 + numbers.max()) if numbers.max() > 1 else ():  # a wall is a kink
        own = numbers == number
        if (rows := averaging @ own > 0.999).sum() >= _FEWEST_SAMPLES:
            rest = np.log(values[rows]) - averaging[rows] @ logs
            degree = int(np.clip(np.cbrt(len(rest)) / _SAMPLES_PER_DEGREE, 1, _DEGREE))
            logs[own] += _polynomial(points[own], averaging[rows][:, own], rest, degree)
    sampled = averaging @ logs
    margin = np.ptp(sampled) / 2  # a polynomial runs away where the map has no voxels
    smooth = np.exp(logs.clip(sampled.min() - margin, sampled.max() + margin))
    errors = averaging @ smooth - values
    noise = max(robust_sd(errors), _LEAST_NOISE * float(np.median(values)))
    weights = 1 / np.maximum(np.abs(errors) / (_OUTLYING * noise), 1) ** 4
    where = known.copy()
    where[known] = inside
    return MapSamples(Image(where, b1_map.affine), averaging, values, smooth, noise, weights)


def _polynomial(
    points: np.ndarray, averaging: sparse.csr_array, means: np.ndarray, degree: int
) -> np.ndarray:
    """Fit a polynomial whose averages over the map's voxels are `means`. Give it at `points`."""
    basis = smooth_basis(points, degree)[:, : len(means) // _SAMPLES_PER_TERM]
    return basis @ robust_fit(averaging @ basis, means).astype(np.float32)


def with_smooth_magnitude(measurement: Measurement, samples: MapSamples | None) -> Measurement:
    """Replace the interpolated B1+ map by its polynomial fit, for steps that need every voxel."""
    if samples is None:
        return measurement
    return replace(measurement, magnitude=scatter(samples.smooth, measurement.mask))
