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
                raise InputError(f"{name} has shape {array.shape}, but the grid {self.grid.shape}.")
        object.__setattr__(self, "mask", self.mask.astype(bool, copy=False))

    @property
    def warning_codes(self) -> list[Code]:
        """One for each of the `warnings`."""
        return [code_of(warning) for warning in self.warnings]

    def all_regions(self) -> dict[int, Region]:
        """Give the regions of the `legend`, and any further numbers in `regions` and `atlas`."""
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


def as_motion(matrix: np.ndarray) -> Motion:
    return tuple(map(tuple, matrix.tolist()))


class Slices(NamedTuple):
    """Of a scan in which each slice has a phase offset of its own."""

    normal: tuple[float, ...]  # in the frame of the `Grid`
    spread: float  # rad: the offsets' standard deviation in `phase`, before any were removed


class Original(NamedTuple):
    """An image as it was acquired, and what it became on the phase's grid."""

    image: Image
    resampled: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class Body(_OnGrid):
    """Where the body is, and what images show of it: all that is known before the phase."""

    reference: np.ndarray | None = None  # an anatomical image
    image: np.ndarray | None = None  # the magnitude image of the phase's own acquisition
    # If coils were combined: the virtual coil's SNR over that of their root sum of squares
    virtual_coil: np.ndarray | None = None
    originals: Mapping[str, Original] = field(default_factory=dict)  # see `original`
    guides_may_move: bool = True  # whether a fit may refine the place of the reference and labels
    notes: tuple[str, ...] = ()  # how the files were read

    def noting(self, note: str) -> Self:
        return replace(self, notes=(*self.notes, note))

    def warning(self, warning: str) -> Self:
        return replace(self, warnings=(*self.warnings, warning))

    def original(self, name: str) -> Image | None:
        """`magnitude`, `labels`, `regions` or `reference` on its own grid, if it came on another.

        An array that was replaced or edited since has no original.
        """
        array = getattr(self, name)
        original = self.originals.get(name)
        if array is None or original is None:
            return None
        return original.image if np.array_equal(array, original.resampled, equal_nan=True) else None

    def with_original(self, name: str, image: Image, resampled: np.ndarray) -> Self:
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
    """All that a reconstruction may know. Missing voxels have a NaN phase.

    With several transmit channels, `phase` and `magnitude` have them along one more axis.
    """

    frequency: float  # Hz
    phase: np.ndarray  # rad: the unwrapped transmit phase, or half the transceive phase
    magnitude: np.ndarray | None = None  # |B1+| in any scale; None if only the phase is known
    transceive: bool = False  # whether `phase` is half a transceive phase
    relative: bool = False  # whether the channels share an unknown phase in each voxel
    phase_weight: np.ndarray | None = None  # 1 / variance in any scale, if not that of `image`
    slices: Slices | None = None
    kspace: KSpace | None = None  # along x, y, z, where the complex image showed it

    def __post_init__(self) -> None:
        super().__post_init__()
        shapes = {self.phase.shape, () if self.magnitude is None else self.magnitude.shape}
        if len(shapes) > 1 and max(map(len, shapes)) > len(self.grid.shape):
            raise InputError("Channels need a magnitude and a phase of one shape.")
        if self.has_channels and self.channels == 1:
            for name in ("phase", "magnitude"):
                object.__setattr__(self, name, getattr(self, name)[..., 0])
        if self.relative and self.channels < 2:
            raise InputError("A relative phase needs several channels, along the last axis.")

    @property
    def has_channels(self) -> bool:
        """Whether `phase` and `magnitude` have an axis of them."""
        return self.phase.ndim > len(self.grid.shape)

    @property
    def channels(self) -> int:
        return self.phase.shape[-1] if self.has_channels else 1

    def channel(self, number: int) -> Self:
        assert self.magnitude is not None
        phase, magnitude = self.phase[..., number], self.magnitude[..., number]
        return replace(self, phase=phase, magnitude=magnitude, relative=False)

    @property
    def measured(self) -> np.ndarray:
        """The voxels of the body that have a value, in any channel."""
        return np.asarray(self._present.any(-1)) if self.has_channels else self._present

    @property
    def signal(self) -> np.ndarray:
        """What is fitted: complex B1+, or the phase where there is no magnitude. NaN if missing."""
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
    """The standard deviations in S/m that add up, in squares, to that of a tissue's or region's σ.

    Noise is drawn anew in each scan, while the model errs alike in like scans. A shared error is
    the same throughout the body or a tissue, and a local one is not.
    """

    local_noise: float
    shared_noise: float
    local_model: float
    shared_model: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Maps(_OnGrid):
    """Electrical properties and the denoised field. NaN outside the mask; None if not given."""

    conductivity: np.ndarray  # S/m
    conductivity_sd: np.ndarray | None = None  # S/m: the standard deviation of each voxel's error
    permittivity: np.ndarray | None = None  # relative
    permittivity_sd: np.ndarray | None = None
    b1plus: np.ndarray | None = None  # complex, in the measurement's scale and with its channels
    phase: np.ndarray | None = None  # rad: the fitted transmit phase, where there is no `b1plus`
    weight: np.ndarray | None = None  # how much each measured voxel counted, from 0 to 1
    departure: np.ndarray | None = None  # σ less that of its guides, in standard deviations
    anatomy: np.ndarray | None = None  # the reference or the scan's image, in and near the body
    findings: tuple[tuple[str, str], ...] = ()  # named facts about the scan that the fit found
    history: list[dict[str, float]] = field(default_factory=list)  # "step" and the named losses
    logged: dict[str, float] = field(default_factory=dict)  # last values, stored in metrics.json
    tissues: list[dict[str, Any]] = field(default_factory=list)  # by label: values and intervals
    region_values: list[dict[str, Any]] = field(default_factory=list)  # the same, by region
    errors: Mapping[str, ErrorParts] = field(default_factory=dict)  # by "tissue-2" or "region-1"
    compartments: list[dict[str, Any]] = field(default_factory=list)  # and by separate part
    departures: list[dict[str, Any]] = field(default_factory=list)  # the clear ones
    fractions: Mapping[str, Image] = field(default_factory=dict)  # that guided it; not stored

    def finding(self, code: Code) -> str | None:
        """The text of the first with that code."""
        return next((text for title, text in self.findings if code_of(title) == code), None)

    def registered(self, mapping: np.ndarray) -> np.ndarray:
        """The (4, 4) map from this grid's indices to a guide's, from that which its header gives.

        A guide that lies on the scan's own voxels was drawn there, and is not moved.
        """
        if self.registration is None or is_reordering(mapping.round(4)):
            return mapping
        affine = self.grid.affine
        return mapping @ np.linalg.solve(affine, np.linalg.solve(self.registration, affine))


class Case(NamedTuple):
    """A measurement, and the truth that it is scored against, if that is known."""

    measurement: Measurement
    truth: Maps | None = None
