"""The separate parts of a body, such as a bath and its tubes, and the walls between them."""

import numpy as np
from scipy import ndimage

from pifon.data.voxels import nearest_index

_WIDEST_WALL = 0.008  # m
_DIMMED = 0.7  # of the brightness to either side: a darker voxel may hold part of a wall
_DARK = 0.55  # of the same brightness: a wall's voxels are typically darker than this
_FEWEST_INNER = 30  # voxels that have all their neighbours, for a part to have a value of its own
_MOST = 64  # compartments


def compartments(mask: np.ndarray) -> np.ndarray:
    """Number the mask's separate parts from 1, largest first. A speck joins the nearest part."""
    cores = _sizeable(mask)
    return cores[nearest_index(cores > 0)] * mask if cores.max() > 1 else mask.astype(int)


def without_walls(mask: np.ndarray, image: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Remove from the mask the thin, dark walls that divide it into compartments.

    Walls have no phase, and no current crosses them. `spacing` holds the voxel's sides in m. If
    there are no walls, `mask` itself is returned.
    """
    image = np.nan_to_num(image).astype(np.float32)
    reach = np.maximum(np.round(_WIDEST_WALL / 2 / spacing), 1).astype(int)
    size = tuple(2 * reach + 1)
    brightness = image / ndimage.grey_closing(image, size).clip(1e-30)
    # A wider gap is not closed, and is dark beside the body as a whole.
    brightness[image < 0.1 * np.median(image[mask])] = 0
    cores = _sizeable(mask & (brightness > _DIMMED))
    if cores.max() <= _sizeable(mask).max():
        return mask
    nearest = cores[nearest_index(cores > 0)]
    between = ndimage.maximum_filter(nearest, size) > ndimage.minimum_filter(nearest, size)
    walls = mask & between & (cores == 0)
    return mask & ~walls if np.median(brightness[walls]) < _DARK else mask


def _sizeable(mask: np.ndarray) -> np.ndarray:
    """Number the connected parts that have enough inner voxels, largest first. The rest is 0."""
    parts, count = ndimage.label(mask)
    inner = ndimage.binary_erosion(mask.squeeze()).reshape(mask.shape)
    sizes = np.bincount(parts[inner], minlength=count + 1)
    kept = np.argsort(-sizes, kind="stable")[: min(_MOST, np.sum(sizes >= _FEWEST_INNER))]
    numbers = np.zeros(count + 1, int)
    numbers[kept] = 1 + np.arange(len(kept))
    return numbers[parts]
