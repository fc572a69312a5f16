"""The smooth shading that the coils give an image."""

import numpy as np
from scipy import ndimage

from pifon.data.voxels import nearest_index, scatter
from pifon.preprocess.tools.polynomials import smooth_basis

_DEGREE = 5  # of the logarithm: a birdcage's bright centre at 3 T needs more than a cubic
_MOST_VOXELS = 500_000  # a larger mask is subsampled along each axis
_PAIRS = 80_000
# In turn: how far apart a pair's voxels lie in m, and the log ratio within which they count as one
# tissue. Close pairs come first, since the shading between them is smaller than any contrast.
_STAGES = (0.004, 0.1), (0.008, 0.08), (0.015, 0.06), (0.03, 0.06), (0.05, 0.06)
_ITERATIONS = 8  # in each stage
_DARKEST = 0.3  # of the median: darker voxels are mostly noise


def bias_field(
    image: np.ndarray, mask: np.ndarray, spacing: np.ndarray, degree: int = _DEGREE
) -> np.ndarray:
    """Estimate an image's shading, as the smooth factor that explains most of its slow variation.

    Dividing by this factor makes as many pairs of voxels as possible equally bright. That needs no
    model of the tissues, and so suits any contrast.

    Args:
        image: A magnitude image or an anatomical image, (x, y, z).
        mask: The voxels from which the pairs are drawn, (x, y, z).
        spacing: The voxel's sides in m, (3,).
        degree: The degree of the polynomial that models the factor's logarithm.

    Returns:
        The factor, (x, y, z). Voxels outside the mask take the nearest value.
    """
    step = int(np.ceil((mask.sum() / _MOST_VOXELS) ** (1 / 3)))
    some = (slice(None, None, step),) * 3
    fitted = scatter(_fitted(image[some], mask[some], step * spacing, degree), mask[some])
    field = fitted[nearest_index(mask[some])].astype(np.float32)
    for axis, size in enumerate(mask.shape):
        field = field.take(np.arange(size) // step, axis)
    return ndimage.uniform_filter(field, 2 * step - 1) if step > 1 else field


def _fitted(image: np.ndarray, mask: np.ndarray, spacing: np.ndarray, degree: int) -> np.ndarray:
    """Fit the shading to the log ratios of random pairs of voxels. Give it at the mask's voxels."""
    rng = np.random.default_rng(0)
    voxels = np.argwhere(mask)
    values = image[mask]
    usable = values > _DARKEST * np.median(np.abs(values))
    if usable.mean() < 0.5:  # not a magnitude image, or mostly background
        return np.ones(len(values))
    basis = smooth_basis(voxels * spacing, degree)[:, 1:]
    logs = np.log(np.where(usable, values, 1)).astype(np.float32)
    numbers = np.full(mask.shape, -1)
    numbers[mask] = np.where(usable, np.arange(len(values)), -1)

    pairs = _PAIRS * degree**3 // _DEGREE**3
    coefficients = np.zeros(basis.shape[1], np.float32)
    for reach, tolerance in _STAGES:
        first = rng.choice(np.flatnonzero(usable), pairs)
        steps = np.rint(rng.normal(size=(pairs, 3)) * np.maximum(reach / spacing, 1)).astype(int)
        second = numbers[tuple(((voxels[first] + steps) % mask.shape).T)]
        first, second = first[second >= 0], second[second >= 0]
        design, ratios = basis[first] - basis[second], logs[first] - logs[second]
        for _ in range(_ITERATIONS):
            errors = ratios - design @ coefficients
            roots = np.exp(-np.minimum((errors / tolerance) ** 2 / 4, 15))  # of the weights
            weighted = design * roots[:, None]
            normal = weighted.T @ weighted
            pull = (roots * errors) @ weighted
            coefficients += np.linalg.lstsq(normal, pull, rcond=1e-5)[0]
    return np.exp(basis @ coefficients)
