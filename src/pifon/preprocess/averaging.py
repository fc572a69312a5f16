"""The mean of an image over each voxel of another grid."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pifon.data.compiled import kernel
from pifon.data.image import samples_within


class Voxels(NamedTuple):
    """Those of `mask` on the grid of `affine`, as boxes of `size` voxels along each axis."""

    mask: np.ndarray
    affine: np.ndarray
    size: Any = 1

    def averager(self, affine: np.ndarray) -> Callable[..., np.ndarray]:
        """Gives each voxel's mean of an array on the grid of `affine`, from its index `corner` on.

        An array is zero beyond its ends. The means change continuously as the grids move.
        """
        mapping = np.linalg.solve(affine, self.affine)
        offsets = samples_within(mapping[:3, :3] * self.size, density=1)
        centres = np.argwhere(self.mask) @ mapping[:3, :3].T + mapping[:3, 3]

        def means(values: np.ndarray, corner: Any = 0) -> np.ndarray:
            padded = np.ascontiguousarray(np.pad(values, 1))
            return _linear_means(padded, centres, offsets + 1 - np.array(corner))

        return means


@kernel
def _linear_means(values: np.ndarray, centres: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    means = np.zeros(len(centres), np.float32)
    (nx, ny, nz) = values.shape
    for voxel in range(len(centres)):
        total = 0.0
        for n in range(len(offsets)):
            x = centres[voxel, 0] + offsets[n, 0]
            y = centres[voxel, 1] + offsets[n, 1]
            z = centres[voxel, 2] + offsets[n, 2]
            if 0 <= x < nx - 1 and 0 <= y < ny - 1 and 0 <= z < nz - 1:
                i, j, k = int(x), int(y), int(z)
                for a, along_x in ((i, 1 + i - x), (i + 1, x - i)):
                    for b, along_y in ((j, 1 + j - y), (j + 1, y - j)):
                        line = values[a, b, k] * (1 + k - z) + values[a, b, k + 1] * (z - k)
                        total += along_x * along_y * line
        means[voxel] = total / len(offsets)
    return means
