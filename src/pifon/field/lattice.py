"""The body's voxels as a vector, in the order of `array[mask]`, with each one's neighbours."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pifon.data.compiled import kernel
from pifon.data.errors import InputError
from pifon.data.measurement import Measurement

BEHIND, AHEAD = 0, 1
_FEWEST_INNER = 20
_LANES = 16  # float32 numbers in the widest vector register


@dataclass(frozen=True, eq=False)
class Lattice:
    """The voxels of a `mask`, numbered in the order of `array[mask]`."""

    mask: np.ndarray  # bool, with three axes
    spacing: np.ndarray  # m

    @classmethod
    def of(cls, measurement: Measurement) -> "Lattice":
        """Make the lattice of a scan's body. Raise an `InputError` if the body is too thin."""
        lattice = cls(measurement.mask, measurement.grid.spacing)
        if lattice.inner.sum() < _FEWEST_INNER:
            raise InputError(
                "The body is too thin for variant=solved, which needs at least 3 slices, or a "
                "single slice. Check the mask, or use variant=generalized."
            )
        return lattice

    @cached_property
    def size(self) -> int:
        return int(self.mask.sum())

    @cached_property
    def active(self) -> np.ndarray:
        """Whether each axis has more than one voxel."""
        return np.array(self.mask.shape) > 1

    @cached_property
    def neighbours(self) -> np.ndarray:
        """The number of each neighbour, as (axis, side, voxel).

        A voxel that has no neighbour on a side has its own number there.
        """
        own = np.arange(self.size, dtype=np.int32)
        numbers = np.full(self.mask.shape, -1, np.int32)
        numbers[self.mask] = own
        padded = np.pad(numbers, 1, constant_values=-1)
        table = np.empty((3, 2, self.size), np.uint32)  # unsigned spares Numba a check
        for axis in range(3):
            for side, shift in ((BEHIND, 1), (AHEAD, -1)):
                found = np.roll(padded, shift, axis)[1:-1, 1:-1, 1:-1][self.mask]
                table[axis, side] = np.where(found < 0, own, found)
        return table

    @cached_property
    def inner(self) -> np.ndarray:
        """Whether a voxel has all its neighbours. The others hold boundary values."""
        return (self.neighbours[self.active] != np.arange(self.size)).all((0, 1))

    @cached_property
    def positions(self) -> np.ndarray:
        """The voxels' positions in m from the body's centroid, as (voxel, 3)."""
        positions = np.argwhere(self.mask) * self.spacing
        return (positions - positions.mean(0)).astype(np.float32)

    def laplacian(self, values: np.ndarray) -> np.ndarray:
        """Sum the differences from each voxel to its neighbours, without dividing by the spacing.

        This operator is its own transpose.
        """
        return _laplacian(values, self.neighbours)

    def gradient(self, values: np.ndarray) -> np.ndarray:
        """Compute central differences as (axis, voxel), per voxel and not per metre."""
        ends = values[self.neighbours]
        return (ends[:, AHEAD] - ends[:, BEHIND]) / 2

    def pooled(self, values: np.ndarray) -> np.ndarray:
        """Smooth over a radius of about one voxel, by averaging twice with the six neighbours."""
        for _ in range(2):
            values = values + self.laplacian(values) / 7
        return values

    @cached_property
    def inner_runs(self) -> np.ndarray:
        return self.runs(self.inner)

    def runs(self, where: np.ndarray) -> np.ndarray:
        """Split the voxels of `where` into runs, for fast loops.

        Along a run, the numbers of a voxel and of its neighbours all rise by one. A stencil is then
        a plain loop over each run, which the compiler turns into vector instructions.

        Returns:
            (runs, 8). A row holds the length, the first voxel, and that voxel's six neighbours.
        """
        voxels = np.flatnonzero(where)
        numbers = np.vstack([voxels, self.neighbours.reshape(6, -1)[:, voxels]])
        starts = np.flatnonzero((np.diff(numbers, prepend=-2) != 1).any(0))
        lengths = np.diff(starts, append=len(voxels))
        # A remainder would be done one voxel at a time, so it overlaps its run and fills a vector.
        ragged = (lengths > _LANES) & (lengths % _LANES > 0)
        last_vectors = (starts + lengths - _LANES)[ragged]
        lengths[ragged] -= lengths[ragged] % _LANES
        starts = np.append(starts, last_vectors)
        lengths = np.append(lengths, np.full(len(last_vectors), _LANES))
        table = np.column_stack([lengths, numbers[:, starts].T])
        return table[np.argsort(starts)].astype(np.uint64)


@kernel
def _laplacian(values: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    sums = np.zeros_like(values)
    for axis in range(3):
        for i, own in enumerate(values):
            behind, ahead = values[neighbours[axis, 0, i]], values[neighbours[axis, 1, i]]
            sums[i] += (behind - own) + (ahead - own)
    return sums
