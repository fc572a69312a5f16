"""Where an array's voxels lie."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from nibabel import orientations


class NiftiFrame(NamedTuple):
    """A NIfTI header's geometry as it stands, kept so that the maps can have the same."""

    affine: list[list[float]]
    unit: str  # of the affine: "meter", "mm", "micron", or "unknown", which counts as mm
    code: int  # scanner, aligned, MNI, ...; 0 if the header gives no orientation

    def in_metres(self) -> np.ndarray:
        metres = {"meter": 1.0, "micron": 1e-6}.get(self.unit, 1e-3)
        return np.diag([metres] * 3 + [1]) @ self.affine


@dataclass(frozen=True, eq=False)
class Grid:
    """Where an array's voxels lie.

    `affine` (4, 4) takes indices to metres in a right-handed frame with z along the bore.
    `shape` is the array's own, so a slice may have two axes.
    """

    shape: tuple[int, ...]
    affine: np.ndarray
    nifti: NiftiFrame | None = None

    @classmethod
    def regular(cls, shape: tuple[int, ...], spacing: Any, axes: str = "xyz") -> Self:
        """An array whose axes run along `axes`, with `spacing` in m: one number, or x, y, z."""
        order = list(dict.fromkeys(axes + "xyz"))
        affine = np.diag([*np.broadcast_to(spacing, 3), 1.0])
        return cls(tuple(shape), affine[:, [*map("xyz".index, order), 3]])

    @property
    def volume_shape(self) -> tuple[int, ...]:
        """The shape with exactly three axes."""
        return (*self.shape, 1, 1)[:3]

    @property
    def spacing(self) -> np.ndarray:
        """Voxel sides in m along the array's three axes."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def active(self) -> list[int]:
        """The axes that have more than one voxel, along which derivatives exist."""
        return [axis for axis, size in enumerate(self.volume_shape) if size > 1]

    @property
    def bore(self) -> np.ndarray:
        """The bore's direction along the array's axes. As an axial vector, a mirror reverses it."""
        rotation = self.affine[:3, :3] / self.spacing
        return np.sign(np.linalg.det(rotation)) * rotation[2]

    def positions(self, where: np.ndarray) -> np.ndarray:
        """(voxels, dim) in m along the active axes, of a three-axis mask's voxels."""
        return (np.argwhere(where) * self.spacing)[:, self.active]

    def in_blocks(self, sides: np.ndarray) -> "Grid":
        """The grid of whole blocks, of so many voxels along each of three axes."""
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
        """The same voxels, with the axes permuted and flipped to lie closest to x, y, z."""
        shape = tuple(self.volume_shape[axis] for axis in np.argsort(self.nearest_axes))
        undo = orientations.inv_ornt_aff(self._orientation, self.volume_shape)
        return Grid(shape, self.affine @ undo)

    def to_xyz(self, array: np.ndarray) -> np.ndarray:
        """An array of this grid, as it lies on `self.xyz`."""
        volume = array.reshape(self.volume_shape + array.shape[len(self.shape) :])
        return orientations.apply_orientation(volume, self._orientation)

    def from_xyz(self, array: np.ndarray) -> np.ndarray:
        """An array of `self.xyz`, as it lies on this grid."""
        undo = orientations.ornt_transform(orientations.axcodes2ornt("RAS"), self._orientation)
        return orientations.apply_orientation(array, undo).reshape(self.shape + array.shape[3:])


def is_reordering(mapping: np.ndarray) -> bool:
    """Whether a (4, 4) map between two grids' indices takes voxels to voxels."""
    return not np.any(mapping % 1) and np.abs(mapping[:3, :3]).sum() == 3
