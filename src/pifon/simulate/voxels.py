"""Phantoms that a configuration describes, by shapes or by labels, simulated in full wave."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from pifon.data.errors import InputError
from pifon.data.grid import Grid
from pifon.data.maps import Maps
from pifon.data.options import Options, parse
from pifon.data.voxels import scatter
from pifon.io.tissues import read_tissue_table
from pifon.io.volume import read_volume
from pifon.physics.medium import complex_permittivity
from pifon.simulate.cache import cached_fields
from pifon.simulate.phantom import Phantom
from pifon.simulate.sources import Birdcage, Loops, Source

Counts = tuple[PositiveInt, PositiveInt, PositiveInt]
Sides = tuple[PositiveFloat, PositiveFloat, PositiveFloat]
_MOST_VOXELS = 2**23  # the solver needs about 1 kB for each


class Tissue(Options):
    permittivity: float = Field(ge=1)
    conductivity: NonNegativeFloat  # S/m


class Shape(Tissue):
    """A uniform solid. Lengths are in mm from the grid's centre; a cylinder lies along z."""

    kind: Literal["box", "cylinder", "ellipsoid"]
    size: Sides  # full widths along x, y, z
    centre: tuple[float, float, float] = (0, 0, 0)

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Tell which of the `points` (..., 3), in mm, lie inside the solid."""
        x, y, z = np.moveaxis(2 * (points - self.centre) / self.size, -1, 0) ** 2
        reach = {"box": [x, y, z], "cylinder": [x + y, z], "ellipsoid": [x + y + z]}[self.kind]
        return np.max(reach, 0) <= 1 + 1e-9  # a voxel on the surface is inside


def central(shape: tuple[int, ...], keep: tuple[int, ...]) -> tuple[slice, ...]:
    """Return the slices that cut the central `keep` voxels out of an array of this `shape`."""
    if np.greater(keep, shape).any():
        raise InputError(
            f"The measured part, {list(keep)}, is larger than the grid, {list(shape)}."
        )
    return tuple(slice((n - k) // 2, (n + k) // 2) for n, k in zip(shape, keep, strict=True))


class Scanner(Options):
    """How a voxel body is excited and measured."""

    frequency: Annotated[float, Field(ge=1e6)]  # Hz
    voxel_size: Annotated[float, Field(ge=0.05)] | Sides  # mm
    source: Source
    phase_kind: Literal["transmit", "transceive", "relative"] = "transmit"

    @model_validator(mode="after")
    def _phase_of_the_source(self) -> Self:
        if self.phase_kind == ("transceive" if isinstance(self.source, Loops) else "relative"):
            raise ValueError(
                "phase_kind must be relative or transmit for a source of loops, and transmit or "
                "transceive for any other source"
            )
        return self

    def points(self, shape: tuple[int, ...]) -> np.ndarray:
        """Compute the voxels' centres (x, y, z, 3), in mm from the grid's centre."""
        if np.prod(shape) > _MOST_VOXELS:
            raise InputError(f"A grid of {shape} is too large to simulate. Use larger voxels.")
        return (np.moveaxis(np.indices(shape), 0, -1) - (np.array(shape) - 1) / 2) * self.voxel_size

    def simulate(
        self, labels: np.ndarray, tissues: dict[int, Tissue], keep: tuple[int, ...] | None
    ) -> Phantom:
        """Simulate the fields in a body that is described by labels.

        Args:
            labels: Each voxel's label (x, y, z). Label 0 is air.
            tissues: The properties of each other label.
            keep: The number of central voxels that are measured along x, y and z, or None for all.
        """
        permittivity = np.ones(labels.shape)
        conductivity = np.zeros(labels.shape)
        for label in np.unique(labels[labels != 0]):
            if label not in tissues:
                raise InputError(f"phantom.tissues has no entry for label {label}.")
            permittivity[labels == label] = tissues[label].permittivity
            conductivity[labels == label] = tissues[label].conductivity
        return self.simulate_medium(labels != 0, permittivity, conductivity, keep)

    def simulate_medium(
        self,
        body: np.ndarray,
        permittivity: np.ndarray,
        conductivity: np.ndarray,
        keep: tuple[int, ...] | None,
    ) -> Phantom:
        """Simulate the fields in a body that is described by its properties, with air around it.

        Args:
            body: The mask (x, y, z) of the voxels that are not air.
            permittivity: The relative permittivity (x, y, z).
            conductivity: The conductivity (x, y, z) in S/m.
            keep: The number of central voxels that are measured along x, y and z, or None for all.
        """
        window = central(body.shape, keep or body.shape)
        mask = body[window]
        if not mask.any():
            raise InputError(
                "The phantom is empty where it is measured. Check its sizes and positions, which "
                "are in mm."
            )
        reach = np.linalg.norm(self.points(body.shape)[body, :2], axis=1).max()
        if isinstance(self.source, Birdcage | Loops) and reach >= self.source.radius:
            raise InputError(
                f"The phantom reaches {reach:.0f} mm from the axis, and does not fit into a "
                f"coil of radius {self.source.radius:g} mm."
            )
        spacing = 1e-3 * np.broadcast_to(self.voxel_size, 3)
        eps_c = np.where(body, complex_permittivity(permittivity, conductivity, self.frequency), 1)
        fields = cached_fields(eps_c, spacing, self.frequency, self.source)
        truth = Maps(
            grid=Grid.regular(mask.shape, spacing),
            mask=mask,
            permittivity=np.where(mask, permittivity[window], np.nan),
            conductivity=np.where(mask, conductivity[window], np.nan),
            b1plus=scatter(fields["b1plus"][window][mask], mask),
        )
        b1minus = fields["b1minus"][window] if self.phase_kind == "transceive" else None
        return Phantom(truth, self.frequency, b1minus, relative=self.phase_kind == "relative")


class VoxelPhantom(Scanner):
    """A body made of `shapes` on a `grid`, later ones on top, or of `labels` with `tissues`."""

    keep: Counts | None = None  # the number of central voxels that are measured along x, y, z
    grid: Counts | None = None
    shapes: list[Shape] = Field(default_factory=list)
    labels: str | None = None  # FILE or FILE:/dataset
    axes: Literal["xyz", "xzy", "yxz", "yzx", "zxy", "zyx"] = "xyz"  # of labels without an affine
    tissues: dict[int, Tissue] | str | None = None  # by label, or a CSV file

    @model_validator(mode="after")
    def _one_description(self) -> Self:
        by_shapes = self.grid and self.shapes and not self.labels
        if not (by_shapes or (self.labels and self.tissues and not self.shapes)):
            raise ValueError("give either `grid` and `shapes`, or `labels` and `tissues`")
        return self

    def build(self) -> Phantom:
        """Simulate the fields in the body that the shapes or the labels describe."""
        if self.labels:
            return self.simulate(self._read_labels(self.labels), self._tissues(), self.keep)
        assert self.grid is not None
        labels = np.zeros(self.grid, int)
        points = self.points(self.grid)
        for label, shape in enumerate(self.shapes, 1):
            labels[shape.contains(points)] = label
        return self.simulate(labels, dict(enumerate(self.shapes, 1)), self.keep)

    def _read_labels(self, address: str) -> np.ndarray:
        """Read the labels with axes x, y, z, and check that their voxels match `voxel_size`."""
        volume = read_volume(address)
        grid = volume.grid or Grid.regular(
            volume.array.shape, np.divide(self.voxel_size, 1e3), self.axes
        )
        if not np.allclose(1e3 * grid.xyz.spacing, self.voxel_size, rtol=1e-3):
            sides = np.round(1e3 * grid.xyz.spacing, 4).tolist()
            raise InputError(f"{address} has voxels of {sides} mm. Set phantom.voxel_size to that.")
        return grid.to_xyz(volume.as_labels())

    def _tissues(self) -> dict[int, Tissue]:
        if not isinstance(self.tissues, str):
            return self.tissues or {}
        rows = read_tissue_table(self.tissues)
        return {k: parse(Tissue, row, f"{self.tissues}, label {k}: ") for k, row in rows.items()}
