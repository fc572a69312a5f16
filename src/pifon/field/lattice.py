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
    mask: np.ndarray  # bool, with three axes
    spacing: np.ndarray  # m

    @classmethod
    def of(cls, measurement: Measurement) -> "Lattice":
        lattice = cls(measurement.mask, measurement.grid.spacing)
        if lattice.inner.sum() < _FEWEST_INNER:
            raise InputError("The body is too thin for variant=solved: it needs 3 slices, or 1.")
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
        """(axis, side, voxel): the neighbour's number, or the voxel's own if it has none there."""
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
        """(voxel, 3) in m from the body's centroid."""
        positions = np.argwhere(self.mask) * self.spacing
        return (positions - positions.mean(0)).astype(np.float32)

    def laplacian(self, values: np.ndarray) -> np.ndarray:
        """The sum of the steps to each voxel's neighbours. It is its own transpose."""
        return _laplacian(values, self.neighbours)

    def gradient(self, values: np.ndarray) -> np.ndarray:
        """(axis, voxel): the central difference, per voxel and not per metre."""
        ends = values[self.neighbours]
        return (ends[:, AHEAD] - ends[:, BEHIND]) / 2

    def pooled(self, values: np.ndarray) -> np.ndarray:
        """Over a radius of about one voxel: the mean with the six neighbours, taken twice."""
        for _ in range(2):
            values = values + self.laplacian(values) / 7
        return values

    @cached_property
    def inner_runs(self) -> np.ndarray:
        return self.runs(self.inner)

    def runs(self, where: np.ndarray) -> np.ndarray:
        """Stretches of `where` along which a voxel's number and its neighbours' all rise by one.

        A stencil is a plain loop over each, which the compiler turns into vector instructions.
        A row holds the length, the first voxel, and that voxel's six neighbours.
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
