"""Filling missing voxels."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

_CHUNK = 10_000  # gaps at a time
_RIDGE = 1e-3  # the neighbours may all lie in a plane
_SCATTERED = 0.05  # one-voxel gaps per voxel that has a value. A brain's folds leave fewer


def filled(values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Replace each NaN in `values` by a quadratic fit to the known values nearby.

    `values` has the shape (voxels,), and `points` holds their positions as (voxels, dim).
    """
    known, values = np.isfinite(values), values.copy()
    if known.all():
        return values
    tree = KDTree(points[known])
    samples = values[known]
    gaps = np.flatnonzero(~known)
    first, second = np.triu_indices(tree.m + 1)
    ridge = np.diag(_RIDGE * (second > 0))
    for some in np.array_split(gaps, 1 + len(gaps) // _CHUNK):
        distances, members = tree.query(points[some], 4 * len(first))
        offsets = (tree.data[members] - points[some, None]) / distances[:, -1:, None]
        factors = np.insert(offsets, 0, 1, axis=-1)
        design = factors[..., first] * factors[..., second]
        fits = np.linalg.solve(design.mT @ design + ridge, design.mT @ samples[members, None])
        values[some] = fits[:, 0, 0]
    return values


def without_gaps(present: np.ndarray) -> np.ndarray:
    """Close the gaps in `present` if many are scattered, since they are then not air."""
    volume = present.squeeze()
    along = [np.moveaxis(volume, axis, 0) for axis in range(volume.ndim)]
    gaps = np.mean([np.sum(each[:-2] & ~each[1:-1] & each[2:]) for each in along])
    if gaps < _SCATTERED * volume.sum():
        return present
    cube = np.ones([5] * volume.ndim)
    closed = ndimage.binary_erosion(ndimage.binary_dilation(volume, cube), cube, border_value=1)
    return closed.reshape(present.shape)
