"""What goes into a reconstruction and what comes out, in SI units."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from pifon.data.errors import InputError
from pifon.data.grid import Grid, is_reordering
from pifon.data.image import Image
from pifon.data.kspace import KSpace
from pifon.data.legend import Legend, Region
from pifon.data.remarks import Code, code_of
from pifon.data.voxels import along_channels

Motion = tuple[tuple[float, ...], ...]
_BY_CHANNEL = "phase", "magnitude", "b1plus"  # these may have one more axis, of transmit channels


@dataclass(frozen=True, eq=False, kw_only=True)
class _OnGrid:
    """What a measurement and its maps share: a grid, a mask, and arrays on that grid."""

    grid: Grid
    mask: np.ndarray  # bool: the body
    labels: np.ndarray | None = None  # whole numbers, one for each tissue; 0 is unlabelled
    regions: np.ndarray | None = None  # whole numbers, one for each outline; 0 is outside them all
    atlas: np.ndarray | None = None  # the same for parcels, which are tabulated and not fitted
    fat_fraction: np.ndarray | None = None  # fat's share of the signal, from 0 to 1
    legend: Legend = field(default_factory=Legend)
    protocol: Mapping[str, Any] = field(default_factory=dict)  # how it was acquired and mapped
    # (4, 4) in m: takes the reference and the labels from where their files put them to the scan
    registration: Motion | None = None
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name, array in self.arrays().items():
            has_channels = name in _BY_CHANNEL and array.ndim == len(self.grid.shape) + 1
            if (array.shape[:-1] if has_channels else array.shape) != self.grid.shape:
                raise InputError(
                    f"{name} has shape {array.shape}, but the grid has shape {self.grid.shape}."
                )
        object.__setattr__(self, "mask", self.mask.astype(bool, copy=False))

    @property
    def warning_codes(self) -> list[Code]:
        """The stable code of each of the `warnings`, in the same order."""
        return [code_of(warning) for warning in self.warnings]

    def all_regions(self) -> dict[int, Region]:
        """Return all regions by number: those of `legend`, and others in `regions` or `atlas`."""
        regions = dict(self.legend.regions)
        known = {0, *regions, *(part for each in regions.values() for part in each.parts)}
        for image in (self.regions, self.atlas):
            for number in (
                () if image is None else np.setdiff1d(image[self.mask], [*known]).tolist()
            ):
                regions.setdefault(
                    number, Region("", (number,) * (image is self.regions), 0, number)
                )
        return regions

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the voxel arrays that are present, by their names."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}

    def moved(self, grid: Grid, move: Callable[[np.ndarray], np.ndarray]) -> Self:
        """Return a copy on another grid, with the function `move` applied to each array."""
        arrays: dict[str, Any] = {
            name: np.ascontiguousarray(move(array)) for name, array in self.arrays().items()
        }
        return replace(self, grid=grid, **arrays)

    def in_xyz(self) -> Self:
        """Return a copy whose three axes lie closest to x, y, z, as methods and figures need."""
        return self.moved(self.grid.xyz, self.grid.to_xyz)


def as_motion(matrix: np.ndarray) -> Motion:
    """Convert a (4, 4) matrix to nested tuples, so that it is not taken for a voxel array."""
    return tuple(map(tuple, matrix.tolist()))


class Slices(NamedTuple):
    """The slice direction and offsets of a scan in which each slice has its own phase offset."""

    normal: tuple[float, ...]  # in the frame of the `Grid`
    spread: float  # rad: the standard deviation of the offsets in `phase`, before their removal


class Original(NamedTuple):
    """An image as it was acquired, and what it became on the phase's grid."""

    image: Image
    resampled: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class Body(_OnGrid):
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


class ErrorParts(NamedTuple):
    """The four standard deviations, in S/m, that make up the error of a tissue's or region's σ.

    They add in quadrature. Noise is new in each scan, while the model makes similar errors in
    similar scans. A shared error is the same throughout the body or a tissue, and a local error
    varies from place to place.
    """

    local_noise: float
    shared_noise: float
    local_model: float
    shared_model: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Maps(_OnGrid):
    """The result of a reconstruction: electrical properties, the denoised field, and tables.

    Every array has the shape `grid.shape`. With several transmit channels, `b1plus` has one more
    axis at the end, for the channels. The maps are NaN outside the mask. An array that the method
    does not give is None. A table is a list with a dictionary for each row.

    Attributes:
        grid: The position and orientation of the voxels.
        mask: A boolean array that is true inside the body.
        conductivity: The conductivity σ in S/m.
        conductivity_sd: The standard deviation of the error of σ in each voxel, in S/m.
        permittivity: The relative permittivity, which has no unit.
        permittivity_sd: The standard deviation of the error of the permittivity in each voxel.
        b1plus: The fitted complex B1+, in the scale of the measured B1+ map.
        phase: The fitted transmit phase in rad. It is given if there is no `b1plus`.
        weight: How much each measured voxel counted in the fit, from 0 to 1.
        departure: How far σ differs from the value that the labels, the images and the regions
            predict, in standard deviations.
        anatomy: The anatomical image, or else the magnitude image, in and near the body.
        labels: The segmentation, with a whole number for each tissue. 0 is unlabelled.
        regions: The outlines, as whole numbers. 0 is outside every outline.
        atlas: The parcels, as whole numbers.
        fat_fraction: Fat's share of the signal, from 0 to 1.
        legend: The names of the labels and of the regions.
        tissues: A table with the values and 95 % intervals of each label.
        region_values: The same table for the regions, with their comparison to the other side of
            the body.
        compartments: The same table for the separate parts of the body, such as a phantom's
            bottles, with positions in mm and volumes in mL.
        departures: A table of the places where `departure` is significant, with positions and
            diameters in mm.
        errors: The parts of each value's error, under keys such as "tissue-2" and "region-1".
        fractions: The tissue fractions on which the fit was based, by title. They are not stored.
        registration: The (4, 4) matrix, in m, that moved the anatomical image and the labels from
            where their files put them onto the scan. It is None if they were not moved.
        protocol: How the scan was acquired and mapped. Here the frequency is in MHz, and the voxel
            size in mm.
        findings: What the fit found out about the scan, as pairs of a title and a text.
        warnings: The problems that were found in the input or in the result.
        history: The course of the fit, as rows with the "step" and each loss by its name.
        logged: The last value of each logged quantity, as metrics.json stores it.
    """

    conductivity: np.ndarray  # S/m
    conductivity_sd: np.ndarray | None = None  # S/m: the standard deviation of each voxel's error
    permittivity: np.ndarray | None = None  # relative
    permittivity_sd: np.ndarray | None = None
    b1plus: np.ndarray | None = None  # complex, in the measurement's scale and with its channels
    phase: np.ndarray | None = None  # rad: the fitted transmit phase, where there is no `b1plus`
    weight: np.ndarray | None = None  # how much each measured voxel counted, from 0 to 1
    departure: np.ndarray | None = None  # σ minus its expected value, in standard deviations
    anatomy: np.ndarray | None = None  # the reference or the scan's image, in and near the body
    findings: tuple[tuple[str, str], ...] = ()  # named facts about the scan that the fit found
    history: list[dict[str, float]] = field(default_factory=list)  # "step" and the named losses
    logged: dict[str, float] = field(default_factory=dict)  # last values, stored in metrics.json
    tissues: list[dict[str, Any]] = field(default_factory=list)  # by label: values and intervals
    region_values: list[dict[str, Any]] = field(default_factory=list)  # the same, by region
    errors: Mapping[str, ErrorParts] = field(default_factory=dict)  # by "tissue-2" or "region-1"
    compartments: list[dict[str, Any]] = field(default_factory=list)  # the same, by compartment
    departures: list[dict[str, Any]] = field(default_factory=list)  # peaks of `departure`
    fractions: Mapping[str, Image] = field(default_factory=dict)  # of tissues; not stored

    def finding(self, code: Code) -> str | None:
        """Return the text of the first finding that has this code, or None."""
        return next((text for title, text in self.findings if code_of(title) == code), None)

    def registered(self, mapping: np.ndarray) -> np.ndarray:
        """Apply the run's registration to the mapping from this grid to another image.

        An image that lies on the scan's own voxels is assumed to be drawn there, and is not moved.

        Args:
            mapping: The (4, 4) matrix that takes this grid's indices to those of the anatomical
                image or the labels, according to the files' headers.

        Returns:
            The corresponding (4, 4) matrix after the registration.
        """
        if self.registration is None or is_reordering(mapping.round(4)):
            return mapping
        affine = self.grid.affine
        return mapping @ np.linalg.solve(affine, np.linalg.solve(self.registration, affine))


class Case(NamedTuple):
    """A measurement, and the truth that it is scored against, if that is known."""

    measurement: Measurement
    truth: Maps | None = None
