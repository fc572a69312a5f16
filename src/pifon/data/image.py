"""An image on its own grid, and the overlap of its voxels with those of another grid."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

_MOST_SAMPLES = 6  # along each side of a voxel
_CHUNK = 20_000  # voxels at a time, which bounds the memory


class Image(NamedTuple):
    """An array with its own affine, which need not lie on the scan's grid."""

    values: np.ndarray  # three axes; tissue fractions have a fourth axis for the tissues
    affine: np.ndarray  # (4, 4): from indices to metres, in the frame of the scan's `Grid`

    @property
    def spacing(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)


def samples_within(sides: np.ndarray, density: int) -> np.ndarray:
    """Return points that fill a box evenly.

    Args:
        sides: A (3, 3) matrix whose columns are the edges of the box.
        density: The number of points per unit of length, and also the least number along an edge.

    Returns:
        The points relative to the centre of the box, with shape (samples, 3).
    """
    counts = np.round(density * np.linalg.norm(sides, axis=0)).clip(density, _MOST_SAMPLES)
    along = [(np.arange(n) + 0.5) / n - 0.5 for n in counts]
    return np.array(list(product(*along))) @ sides.T


def overlaps(mask: np.ndarray, affine: np.ndarray, source: Image) -> sparse.csr_array:
    """Compute the share of each voxel of a mask that lies in each voxel of another image.

    Args:
        mask: A boolean array with three axes.
        affine: The (4, 4) matrix that takes the mask's indices to positions in m.
        source: The other image.

    Returns:
        A sparse matrix of shape (voxels in `mask`, voxels of `source`). A row sums to less than 1
        if its voxel reaches beyond `source`.
    """
    mapping = np.linalg.solve(source.affine, affine)
    shape = source.values.shape[:3]
    linear, shift = mapping[:3, :3], mapping[:3, 3]
    offsets = samples_within(linear, density=2)
    centres = np.argwhere(mask) @ linear.T + shift
    blocks = []
    for some in np.array_split(centres, 1 + len(centres) // _CHUNK):
        columns = np.zeros((len(some), len(offsets)), np.int64)
        inside = np.array(True)
        for axis, size in enumerate(shape):
            index = np.rint(some[:, axis, None] + offsets[:, axis]).astype(np.int32)
            inside = inside & (index >= 0) & (index < size)
            columns = columns * size + index.clip(0, size - 1)
        shares = (inside / np.float32(len(offsets))).ravel()
        starts = np.arange(len(some) + 1) * len(offsets)
        block = sparse.csr_array((shares, columns.ravel(), starts), (len(some), np.prod(shape)))
        block.sum_duplicates()
        blocks.append(block.copy())  # the copy frees the memory that the duplicates took
    return sparse.vstack(blocks, "csr")
