"""`phantom=saline`: a bath round plastic tubes of other liquids, as a scanner sees it."""

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from pifon.data.errors import InputError
from pifon.simulate.acquisition import BRIGHTNESS, Acquisition, Appearance, ScannedBody
from pifon.simulate.voxels import Scanner, Shape, Tissue, central

_WALL, _BATH = 1, 2  # labels; the tubes' liquids follow
_PLASTIC = Tissue(permittivity=2.6, conductivity=0)
_TUBE_LENGTH, _TUBE_RING = 0.8, 0.55  # of the bath's length, and of its radius
_AIR = 2  # voxels around the bath


class SalinePhantom(Scanner):
    """The `phantom` block of a saline bath, with lengths in mm.

    conf/phantom/saline.yaml explains the keys.
    """

    diameter: PositiveFloat
    length: PositiveFloat
    bath: NonNegativeFloat  # S/m
    tubes: list[NonNegativeFloat]  # S/m
    tube_diameter: PositiveFloat
    wall: PositiveFloat
    permittivity: float = Field(ge=1)
    slices: int | None = Field(ge=1)
    labels: bool
    acquisition: Acquisition

    def build(self) -> ScannedBody:
        """Simulate the bath on a finer grid, from which a scanner's images can be made."""
        if self.phase_kind != "transceive" or self.acquisition.contrast is None:
            raise InputError(
                "phantom=saline needs a transceive phase, and a contrast. Set "
                "phantom.phase_kind=transceive and phantom.acquisition.contrast."
            )
        sides = np.broadcast_to(self.voxel_size, 3)
        factor = self.acquisition.refinement
        if self.wall < 1.5 * sides.max() / factor:
            raise InputError(
                f"A phantom.wall of {self.wall:g} mm would leak between the simulated voxels. "
                "Thicken it, or raise phantom.acquisition.refinement."
            )
        size = self.diameter, self.diameter, self.length
        shape = tuple((np.ceil(size / sides).astype(int) + 2 * _AIR).tolist())
        central(shape, (*shape[:2], self.slices or shape[2]))  # before the long simulation
        fine = self.model_copy(update={"voxel_size": sides / factor})
        labels = self._labels(fine.points(tuple(factor * each for each in shape)))
        tissues = {_WALL: _PLASTIC} | {
            label: Tissue(permittivity=self.permittivity, conductivity=conductivity)
            for label, conductivity in enumerate([self.bath, *self.tubes], _BATH)
        }
        phantom = fine.simulate(labels, tissues, keep=None)
        assert phantom.b1minus is not None
        brightness = dict.fromkeys(BRIGHTNESS, 1.0 * (np.arange(len(tissues) + 1) >= _BATH))
        return ScannedBody(
            self.acquisition,
            Appearance(brightness, typical=_BATH, mapped=_BATH, filled=0.9, flowing=_BATH),
            phantom.truth,
            phantom.b1minus,
            labels,
            self.frequency,
            self.slices or shape[2],
            gives_labels=self.labels,
            gives_reference=False,
        )

    def _labels(self, points: np.ndarray) -> np.ndarray:
        """Label the air, the bath, the walls and each tube at `points` (x, y, z, 3) in mm."""

        def cylinder(diameter: float, length: float, place: complex = 0) -> np.ndarray:
            size = (diameter, diameter, length)
            centre = (place.real, place.imag, 0)
            shape = Shape(kind="cylinder", size=size, centre=centre, **_PLASTIC.model_dump())
            return shape.contains(points)

        labels = _BATH * cylinder(self.diameter, self.length)
        length = _TUBE_LENGTH * self.length
        for number in range(len(self.tubes)):
            place = _TUBE_RING * self.diameter / 2 * np.exp(2j * np.pi * number / len(self.tubes))
            outer = cylinder(self.tube_diameter + 2 * self.wall, length + 2 * self.wall, place)
            if np.any(labels[outer] != _BATH):
                raise InputError("The tubes do not fit into the bath. Lower phantom.tube_diameter.")
            labels[outer] = _WALL
            labels[cylinder(self.tube_diameter, length, place)] = _BATH + 1 + number
        return labels
