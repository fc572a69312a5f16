"""What goes into a reconstruction and what comes out, in SI units."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from nibabel import orientations

from pifon.errors import InputError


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
        return orientations.apply_orientation(array.reshape(self.volume_shape), self._orientation)

    def from_xyz(self, array: np.ndarray) -> np.ndarray:
        """An array of `self.xyz`, as it lies on this grid."""
        undo = orientations.ornt_transform(orientations.axcodes2ornt("RAS"), self._orientation)
        return orientations.apply_orientation(array, undo).reshape(self.shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class _OnGrid:
    grid: Grid
    mask: np.ndarray  # bool: the body
    labels: np.ndarray | None = None  # whole numbers, one for each tissue; 0 is unlabelled

    def __post_init__(self) -> None:
        for name, array in self.arrays().items():
            if array.shape != self.grid.shape:
                raise InputError(f"{name} has shape {array.shape}, but the grid {self.grid.shape}.")
        object.__setattr__(self, "mask", self.mask.astype(bool, copy=False))

    def arrays(self) -> dict[str, np.ndarray]:
        """The voxel arrays that are present, by name."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}

    def moved(self, grid: Grid, move: Callable[[np.ndarray], np.ndarray]) -> Self:
        """The same on another grid, with `move` applied to each array."""
        arrays: dict[str, Any] = {
            name: np.ascontiguousarray(move(array)) for name, array in self.arrays().items()
        }
        return replace(self, grid=grid, **arrays)

    def in_xyz(self) -> Self:
        """The same with three axes, closest to x, y, z: the form that methods and figures take."""
        return self.moved(self.grid.xyz, self.grid.to_xyz)


@dataclass(frozen=True, eq=False, kw_only=True)
class Measurement(_OnGrid):
    """All that a reconstruction may know. Missing voxels have a NaN phase."""

    frequency: float  # Hz
    phase: np.ndarray  # rad: the unwrapped transmit phase, or half the transceive phase
    magnitude: np.ndarray | None = None  # |B1+| in any scale; None if only the phase is known
    transceive: bool = False  # whether `phase` is half a transceive phase
    reference: np.ndarray | None = None  # an anatomical image
    notes: tuple[str, ...] = ()  # how the files were read
    warnings: tuple[str, ...] = ()

    @property
    def measured(self) -> np.ndarray:
        """The voxels of the body that have a value."""
        measured = self.mask & np.isfinite(self.phase)
        if self.magnitude is None:
            return measured
        return measured & np.isfinite(self.magnitude) & (self.magnitude > 0)

    @property
    def signal(self) -> np.ndarray:
        """What is fitted: complex B1+, or the phase where there is no magnitude. NaN if missing."""
        signal = self.phase if self.magnitude is None else self.magnitude * np.exp(1j * self.phase)
        return np.where(self.measured, signal, np.nan)


@dataclass(frozen=True, eq=False, kw_only=True)
class Maps(_OnGrid):
    """Electrical properties and the denoised field. NaN outside the mask; None if not given."""

    conductivity: np.ndarray  # S/m
    permittivity: np.ndarray | None = None  # relative
    b1plus: np.ndarray | None = None  # complex, in the measurement's scale
    phase: np.ndarray | None = None  # rad: the fitted transmit phase, where there is no `b1plus`
    history: list[dict[str, float]] = field(default_factory=list)  # "step" and the named losses
    tissues: list[dict[str, Any]] = field(default_factory=list)  # by label: values and intervals
    warnings: tuple[str, ...] = ()


class Case(NamedTuple):
    """A measurement, and the truth that it is scored against, if that is known."""

    measurement: Measurement
    truth: Maps | None = None


def scatter(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    """An array that holds `values` at the voxels of `where`, and NaN elsewhere."""
    nothing = complex(np.nan, np.nan) if np.iscomplexobj(values) else np.nan  # in both parts
    array = np.full(where.shape, nothing, np.result_type(values, np.float32))
    array[where] = values
    return array
