"""Filling missing voxels."""

import numpy as np
from scipy.spatial import KDTree

_CHUNK = 10_000  # gaps at a time
_RIDGE = 1e-3  # the neighbours may all lie in a plane


def filled(values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """`values` at `points` (voxels, dim), with each NaN from a quadratic through those nearby."""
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
