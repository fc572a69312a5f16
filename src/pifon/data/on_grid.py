"""What a measurement and its maps share: a grid, a mask, and arrays on that grid."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from pifon.data.errors import InputError
from pifon.data.grid import Grid
from pifon.data.legend import Legend, Region
from pifon.data.remarks import Code, code_of

Motion = tuple[tuple[float, ...], ...]
_BY_CHANNEL = "phase", "magnitude", "b1plus"  # these may have one more axis, of transmit channels


@dataclass(frozen=True, eq=False, kw_only=True)
class OnGrid:
    """The base of `Measurement` and `Maps`, which checks and moves their voxel arrays."""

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
