"""Small operations on masks, and on the arrays that hold a body's voxels."""

import numpy as np
from scipy import ndimage


def scatter(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Build an array that holds `values` at the voxels of the mask `where`, and NaN elsewhere."""
    nothing = complex(np.nan, np.nan) if np.iscomplexobj(values) else np.nan  # in both parts
    array = np.full(where.shape + values.shape[1:], nothing, np.result_type(values, np.float32))
    array[where] = values
    return array


def finite_or_zero(values: np.ndarray) -> np.ndarray:
    """Replace NaN and infinite values with zero.

    This is several times faster than `numpy.nan_to_num`, which matters for an anatomical image.
    """
    finite = np.isfinite(values)
    return values if finite.all() else np.where(finite, values, 0)


def along_channels(volume: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Add a last axis to `volume` if `like` has an axis of channels, so that the two broadcast."""
    return volume[..., None] if like.ndim > volume.ndim else volume


def blocks_of(array: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Group a volume's voxels into the blocks of `Grid.in_blocks(sides)`.

    The result has shape (x, y, z, voxels in a block). Voxels beyond the last whole block are left
    out.
    """
    shape = array.shape // sides
    whole = array[tuple(map(slice, shape * sides))].reshape(np.ravel([shape, sides], "F"))
    return whole.transpose(0, 2, 4, 1, 3, 5).reshape(*shape, -1)


def nearest_index(where: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return, for each voxel, the index of the nearest voxel of the mask `where`."""
    return tuple(
        ndimage.distance_transform_edt(~where, return_distances=False, return_indices=True)
    )


def hull_of(where: np.ndarray) -> np.ndarray:
    """Fill a mask's convex hull in each slice perpendicular to the array's shortest axis."""
    from skimage.morphology import convex_hull_image  # slow to import

    axis = int(np.argmin(where.shape))
    planes = np.moveaxis(where, axis, 0)
    return np.stack([convex_hull_image(p) if p.any() else p for p in planes], axis)
