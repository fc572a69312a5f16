"""What goes into a reconstruction, in SI units."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from pifon.data.errors import InputError
from pifon.data.grid import Grid
from pifon.data.image import Image
from pifon.data.kspace import KSpace
from pifon.data.on_grid import OnGrid
from pifon.data.voxels import along_channels


class Slices(NamedTuple):
    """The slice direction and offsets of a scan in which each slice has its own phase offset."""

    normal: tuple[float, ...]  # in the frame of the `Grid`
    spread: float  # rad: the standard deviation of the offsets in `phase`, before their removal


class Original(NamedTuple):
    """An image as it was acquired, and what it became on the phase's grid."""

    image: Image
    resampled: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class Body(OnGrid):
    """The body's mask and images: all that is known of a scan before its phase is added."""

    reference: np.ndarray | None = None  # an anatomical image
    image: np.ndarray | None = None  # the magnitude image of the phase's own acquisition
    # If coils were combined: the virtual coil's SNR over that of their root sum of squares
    virtual_coil: np.ndarray | None = None
    originals: Mapping[str, Original] = field(default_factory=dict)  # see `original`
    guides_may_move: bool = True  # whether a fit may refine the place of the reference and labels
    notes: tuple[str, ...] = ()  # how the files were read

    def noting(self, note: str) -> Self:
        """Return a copy with one more note on how the files were read."""
        return replace(self, notes=(*self.notes, note))

    def warning(self, warning: str) -> Self:
        """Return a copy with one more warning."""
        return replace(self, warnings=(*self.warnings, warning))

    def original(self, name: str) -> Image | None:
        """Return an input image on its own grid, as it was before it was resampled.

        `name` is "magnitude", "labels", "regions" or "reference". The result is None if the image
        came on the scan's grid, or if its array has been replaced or edited since.
        """
        array = getattr(self, name)
        original = self.originals.get(name)
        if array is None or original is None:
            return None
        return original.image if np.array_equal(array, original.resampled, equal_nan=True) else None

    def with_original(self, name: str, image: Image, resampled: np.ndarray) -> Self:
        """Return a copy in which the array `name` is `resampled`, and `image` is its original."""
        changes: dict[str, Any] = {name: resampled}
        originals = {**self.originals, name: Original(image, resampled.copy())}
        return replace(self, originals=originals, **changes)

    def moved(self, grid: Grid, move: Callable[[np.ndarray], np.ndarray]) -> Self:
        moved = super().moved(grid, move)
        for name in self.originals:
            if image := self.original(name):
                moved = moved.with_original(name, image, getattr(moved, name))
        return moved


@dataclass(frozen=True, eq=False, kw_only=True)
class Measurement(Body):
    """One scan, with all that a reconstruction may know about it.

    Every array has the shape `grid.shape`. With several transmit channels, `phase` and `magnitude`
    have one more axis at the end, for the channels. An optional array that is absent is None.

    Attributes:
        grid: The position and orientation of the voxels.
        mask: A boolean array that is true inside the body.
        frequency: The Larmor frequency in Hz.
        phase: The unwrapped transmit phase, or half the transceive phase, in rad. Missing voxels
            are NaN.
        magnitude: The B1+ map, |B1+|, in any scale. It is None if only the phase is known.
        transceive: Whether `phase` is half a transceive phase.
        relative: Whether the channels share an unknown phase in each voxel.
        image: The magnitude image of the same acquisition as the phase, in any scale.
        phase_weight: The inverse of the phase's variance, in any scale. If it is None, the weights
            follow from `image`.
        reference: An anatomical image, in any scale.
        labels: A segmentation, with a whole number for each tissue. 0 is unlabelled.
        regions: Outlines such as lesions, as whole numbers. 0 is outside every outline.
        atlas: Parcels, as whole numbers. They are tabulated, but do not affect the fit.
        fat_fraction: Fat's share of the signal, from 0 to 1.
        legend: The names of the labels and of the regions.
        virtual_coil: If receive coils were combined, the SNR of the virtual coil divided by that of
            the coils' root sum of squares.
        slices: The slices' direction and the size of their phase offsets, if each slice has its own
            offset.
        kspace: The scan's filter, zero filling and partial Fourier along x, y, z, if the complex
            image showed them.
        registration: The (4, 4) matrix, in m, that moved the anatomical image and the labels from
            where their files put them onto the scan. It is None if they were not moved.
        guides_may_move: Whether a fit may refine the position of the anatomical image and the
            labels.
        originals: The inputs that came on other grids, by name. Use `original` to read them.
        protocol: Facts about the acquisition, such as the sequence and its echo times.
        notes: Remarks on how the files were read.
        warnings: The problems that were found in the files.
    """

    frequency: float  # Hz
    phase: np.ndarray  # rad: the unwrapped transmit phase, or half the transceive phase
    magnitude: np.ndarray | None = None  # |B1+| in any scale; None if only the phase is known
    transceive: bool = False  # whether `phase` is half a transceive phase
    relative: bool = False  # whether the channels share an unknown phase in each voxel
    phase_weight: np.ndarray | None = None  # 1 / variance in any scale; if None, from `image`
    slices: Slices | None = None
    kspace: KSpace | None = None  # along x, y, z, where the complex image showed it

    def __post_init__(self) -> None:
        super().__post_init__()
        shapes = {self.phase.shape, () if self.magnitude is None else self.magnitude.shape}
        if len(shapes) > 1 and max(map(len, shapes)) > len(self.grid.shape):
            raise InputError(
                "With several channels, the B1+ map (magnitude) and the phase must have one shape."
            )
        if self.has_channels and self.channels == 1:
            for name in ("phase", "magnitude"):
                object.__setattr__(self, name, getattr(self, name)[..., 0])
        if self.relative and self.channels < 2:
            raise InputError("A relative phase needs several channels, along the last axis.")

    @property
    def has_channels(self) -> bool:
        """Whether `phase` and `magnitude` have a last axis of transmit channels."""
        return self.phase.ndim > len(self.grid.shape)

    @property
    def channels(self) -> int:
        """The number of transmit channels."""
        return self.phase.shape[-1] if self.has_channels else 1

    def channel(self, number: int) -> Self:
        """Return the measurement of a single transmit channel. Channels are counted from 0."""
        assert self.magnitude is not None
        phase, magnitude = self.phase[..., number], self.magnitude[..., number]
        return replace(self, phase=phase, magnitude=magnitude, relative=False)

    @property
    def measured(self) -> np.ndarray:
        """A boolean array of the body's voxels that have a value in at least one channel."""
        return np.asarray(self._present.any(-1)) if self.has_channels else self._present

    @property
    def signal(self) -> np.ndarray:
        """The data to fit: complex B1+, or the phase without a B1+ map. NaN where missing."""
        signal = self.phase if self.magnitude is None else self.magnitude * np.exp(1j * self.phase)
        return np.where(self._present, signal, np.nan)

    @property
    def _present(self) -> np.ndarray:
        present = along_channels(self.mask, self.phase) & np.isfinite(self.phase)
        if self.magnitude is None:
            return present
        return present & np.isfinite(self.magnitude) & (self.magnitude > 0)


AnyBody = TypeVar("AnyBody", bound=Body)
