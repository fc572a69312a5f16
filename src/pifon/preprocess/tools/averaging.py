"""The mean of an image over each voxel of another grid."""

from typing import Any, NamedTuple

import numpy as np

from pifon.data.compiled import kernel
from pifon.data.image import samples_within


class Voxels(NamedTuple):
    """The voxels of `mask` on the grid of `affine`, as boxes of `size` voxels along each axis."""

    mask: np.ndarray
    affine: np.ndarray
    size: Any = 1

    def averager(self, affine: np.ndarray) -> "Averager":
        """Prepare to average arrays that lie on the grid of `affine`."""
        mapping = np.linalg.solve(affine, self.affine)
        offsets = samples_within(mapping[:3, :3] * self.size, density=1)
        return Averager(_placed(self.mask, mapping), offsets.astype(np.float32))


class Averager(NamedTuple):
    """A function that averages an array over each of a set of voxels.

    The array counts as zero beyond its ends. The means change continuously as the grids move.
    """

    centres: np.ndarray  # (voxels, 3), in the array's indices
    offsets: np.ndarray  # (samples, 3): the points of a voxel, from its centre

    def __call__(self, values: np.ndarray, corner: Any = 0) -> np.ndarray:
        """Compute each voxel's mean of an array that begins at the index `corner`."""
        shifted = (self.offsets + 1 - np.array(corner)).astype(np.float32)
        return _linear_means(np.ascontiguousarray(np.pad(values, 1)), self.centres, shifted)


@kernel
def _placed(mask: np.ndarray, mapping: np.ndarray) -> np.ndarray:
    """Transform the indices of the mask's voxels by the (4, 4) `mapping`, as (voxels, 3)."""
    centres, n = np.empty((mask.sum(), 3), np.float32), 0
    for (i, j, k), inside in np.ndenumerate(mask):
        if inside:
            for a in range(3):
                row = mapping[a]
                centres[n, a] = row[0] * i + row[1] * j + row[2] * k + row[3]
            n += 1
    return centres


@kernel
def _linear_means(values: np.ndarray, centres: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Interpolate `values` linearly at each centre plus each offset. Average over the offsets."""
    means = np.zeros(len(centres), np.float32)
    (nx, ny, nz), flat = values.shape, values.ravel()
    next_x, next_y = np.uint64(ny * nz), np.uint64(nz)
    for voxel in range(len(centres)):
        total = np.float32(0)
        for n in range(len(offsets)):
            x = centres[voxel, 0] + offsets[n, 0]
            y = centres[voxel, 1] + offsets[n, 1]
            z = centres[voxel, 2] + offsets[n, 2]
            if 0 <= x < nx - 1 and 0 <= y < ny - 1 and 0 <= z < nz - 1:
                i, j, k = np.int32(x), np.int32(y), np.int32(z)
                x, y, z = x - np.float32(i), y - np.float32(j), z - np.float32(k)
                a = np.uint64((i * ny + j) * nz + k)  # unsigned spares Numba a check
                b, c, d = a + next_y, a + next_x, a + next_x + next_y
                near = _between(_along_z(flat, a, z), _along_z(flat, b, z), y)
                far = _between(_along_z(flat, c, z), _along_z(flat, d, z), y)
                total += _between(near, far, x)
        means[voxel] = total / len(offsets)
    return means


@kernel
def _along_z(flat: np.ndarray, first: np.uint64, share: np.float32) -> np.float32:
    return _between(np.float32(flat[first]), np.float32(flat[first + np.uint64(1)]), share)


@kernel
def _between(first: np.float32, second: np.float32, share: np.float32) -> np.float32:
    return first + share * (second - first)
