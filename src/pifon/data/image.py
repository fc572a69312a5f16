"""An image on a grid of its own, and how its voxels overlap those of another."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

_MOST_SAMPLES = 6  # along each side of a voxel
_CHUNK = 20_000  # voxels at a time, which bounds the memory


class Image(NamedTuple):
    values: np.ndarray  # three axes; for tissue fractions, a fourth of the tissues
    affine: np.ndarray  # (4, 4): from indices to metres, in the frame of the scan's `Grid`

    @property
    def spacing(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)


def samples_within(sides: np.ndarray, density: int) -> np.ndarray:
    """(samples, 3): points that fill a box evenly, from its centre. Its `sides` are columns.

    Each side has `density` of them to a unit of length, and no fewer in all.
    """
    counts = np.round(density * np.linalg.norm(sides, axis=0)).clip(density, _MOST_SAMPLES)
    along = [(np.arange(n) + 0.5) / n - 0.5 for n in counts]
    return np.array(list(product(*along))) @ sides.T


def overlaps(mask: np.ndarray, affine: np.ndarray, source: Image) -> sparse.csr_array:
    """(voxels of `mask`, voxels of `source`): the share of the one that lies in the other.

    A row sums to less than 1 where the voxel reaches beyond `source`.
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
        blocks.append(block.copy())  # a copy lets go of the duplicates' room
    return sparse.vstack(blocks, "csr")
