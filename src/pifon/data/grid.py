"""The position and orientation of an array's voxels in the scanner."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from nibabel import orientations


class NiftiFrame(NamedTuple):
    """The geometry of the input's NIfTI header, kept so that the maps can be written with it."""

    affine: list[list[float]]
    unit: str  # of the affine: "meter", "mm", "micron", or "unknown", which counts as mm
    code: int  # scanner, aligned, MNI, ...; 0 if the header gives no orientation

    def in_metres(self) -> np.ndarray:
        """Return the (4, 4) affine from voxel indices to positions in m."""
        metres = {"meter": 1.0, "micron": 1e-6}.get(self.unit, 1e-3)
        return np.diag([metres] * 3 + [1]) @ self.affine


@dataclass(frozen=True, eq=False)
class Grid:
    """The position and orientation of an array's voxels in the scanner.

    Attributes:
        shape: The array's own shape. A single slice may have two axes.
        affine: The (4, 4) matrix that takes voxel indices to positions in m, in a right-handed
            frame with z along the bore.
        nifti: The geometry of the input's NIfTI header, with which the maps are written. It is None
            if the input had no header.
    """

    shape: tuple[int, ...]
    affine: np.ndarray
    nifti: NiftiFrame | None = None

    @classmethod
    def regular(cls, shape: tuple[int, ...], spacing: Any, axes: str = "xyz") -> Self:
        """Build a grid whose axes are parallel to the scanner's, with its first voxel at zero.

        Args:
            shape: The array's shape.
            spacing: The voxel size in m: one number, or three for x, y and z.
            axes: The direction of each of the array's axes, such as "zyx".
        """
        order = list(dict.fromkeys(axes + "xyz"))
        affine = np.diag([*np.broadcast_to(spacing, 3), 1.0])
        return cls(tuple(shape), affine[:, [*map("xyz".index, order), 3]])

    @property
    def volume_shape(self) -> tuple[int, ...]:
        """The shape, padded with ones to exactly three axes."""
        return (*self.shape, 1, 1)[:3]

    @property
    def spacing(self) -> np.ndarray:
        """The voxel size in m along the array's three axes, with shape (3,)."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def active(self) -> list[int]:
        """The axes that have more than one voxel, along which derivatives exist."""
        return [axis for axis, size in enumerate(self.volume_shape) if size > 1]

    @property
    def bore(self) -> np.ndarray:
        """The unit vector along the bore, in the array's axes, with shape (3,).

        It is an axial vector, like B0, so its sign is reversed on a mirrored grid.
        """
        rotation = self.affine[:3, :3] / self.spacing
        return np.sign(np.linalg.det(rotation)) * rotation[2]

    def positions(self, where: np.ndarray) -> np.ndarray:
        """Return the positions of a mask's voxels in m, measured from the array's first voxel.

        Args:
            where: A boolean mask with three axes.

        Returns:
            An array of shape (voxels, len(active)), with a column for each active axis.
        """
        return (np.argwhere(where) * self.spacing)[:, self.active]

    def in_blocks(self, sides: np.ndarray) -> "Grid":
        """Return the coarser grid whose voxels are blocks of this grid's voxels.

        `sides` is a block's size in voxels along the three axes. Incomplete blocks are left out.
        """
        to_centres = np.diag([*sides, 1.0])
        to_centres[:3, 3] = (sides - 1) / 2
        return Grid(tuple((self.shape // sides).astype(int).tolist()), self.affine @ to_centres)

    @cached_property
    def _orientation(self) -> np.ndarray:
        return orientations.io_orientation(self.affine)

    @property
    def nearest_axes(self) -> np.ndarray:
        """For each of the array's three axes, which of x, y, z (0, 1, 2) it lies closest to."""
        return self._orientation[:, 0].astype(int)

    @cached_property
    def xyz(self) -> "Grid":
        """The grid of the same voxels, with its axes permuted and flipped to lie near x, y, z."""
        shape = tuple(self.volume_shape[axis] for axis in np.argsort(self.nearest_axes))
        undo = orientations.inv_ornt_aff(self._orientation, self.volume_shape)
        return Grid(shape, self.affine @ undo)

    def to_xyz(self, array: np.ndarray) -> np.ndarray:
        """Permute and flip an array on this grid so that it lies on `self.xyz`."""
        volume = array.reshape(self.volume_shape + array.shape[len(self.shape) :])
        return orientations.apply_orientation(volume, self._orientation)

    def from_xyz(self, array: np.ndarray) -> np.ndarray:
        """Permute and flip an array on `self.xyz` so that it lies on this grid."""
        undo = orientations.ornt_transform(orientations.axcodes2ornt("RAS"), self._orientation)
        return orientations.apply_orientation(array, undo).reshape(self.shape + array.shape[3:])


def is_reordering(mapping: np.ndarray) -> bool:
    """Tell whether a (4, 4) map between voxel indices only permutes, flips and shifts voxels."""
    return not np.any(mapping % 1) and np.abs(mapping[:3, :3]).sum() == 3
