"""The sources of the incident field: waves and coils.

Each source's `electric` gives component `axis` of E in V/m, at `points` (..., 3) in m and a
`frequency` in Hz. `sense` is +1 for the drive that transmits, and −1 for the opposite drive, whose
field is the receive sensitivity by reciprocity.
"""

import math
from collections.abc import Iterator
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator
from scipy.special import j1

from pifon.data.options import Options
from pifon.physics.medium import LIGHT_SPEED, MU0, angular, vacuum_wavenumber

_LOOP_SEGMENTS = 32
_BORE = np.array([0, 0, 1])
_NECK = -0.5  # of the radius: the height of a helmet's opening
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


class PlaneWave(Options):
    """A linearly polarised wave of 1 µT."""

    kind: Literal["plane_wave"] = "plane_wave"
    direction: tuple[float, float, float] = (1.0, 0.0, 0.0)
    polarisation: tuple[float, float, float] = (0.0, 0.0, 1.0)  # of E

    @model_validator(mode="after")
    def _transverse(self) -> Self:
        lengths = np.linalg.norm(self.direction) * np.linalg.norm(self.polarisation)
        if not abs(np.dot(self.direction, self.polarisation)) < 1e-6 * lengths:
            raise ValueError("the polarisation must be perpendicular to the direction")
        return self

    def electric(self, points: np.ndarray, axis: int, frequency: float, sense: int) -> np.ndarray:
        """Compute component `axis` of E in V/m at `points` (..., 3) in m. `sense` is ignored."""
        distance = points @ self.direction / np.linalg.norm(self.direction)
        amplitude = 1e-6 * LIGHT_SPEED * self.polarisation[axis] / np.linalg.norm(self.polarisation)
        return amplitude * np.exp(-1j * vacuum_wavenumber(frequency) * distance)


class RotatingField(Options):
    """The cylindrical wave whose B1+ is 1 µT on the axis: an ideal, endless quadrature coil."""

    kind: Literal["rotating"] = "rotating"

    def electric(self, points: np.ndarray, axis: int, frequency: float, sense: int) -> np.ndarray:
        """Compute component `axis` of E in V/m at `points` (..., 3) in m, for a `sense` of ±1."""
        x, y = points[..., 0], points[..., 1]
        if axis != 2:
            return np.zeros(x.shape, complex)
        kr = np.maximum(vacuum_wavenumber(frequency) * np.hypot(x, y), 1e-12)
        return 1e-6 * angular(frequency) * (sense * x - 1j * y) * 2 * j1(kr) / kr


class Birdcage(Options):
    """Legs and end rings of thin wire with prescribed quadrature currents of 1 A, unshielded."""

    kind: Literal["birdcage"] = "birdcage"
    radius: PositiveFloat = 150.0  # mm
    length: PositiveFloat = 240.0  # mm
    legs: int = Field(8, ge=3)

    def segments(self, sense: int) -> tuple[np.ndarray, np.ndarray]:
        """Divide the wires into current elements at Gauss points.

        Args:
            sense: +1 for the drive that transmits, and −1 for the opposite drive.

        Returns:
            The elements' positions (n, 3) in m, and their moments I·dl (n, 3) in A·m.
        """
        radius, length = 1e-3 * self.radius, 1e-3 * self.length
        pitch = 2 * math.pi / self.legs
        angles = pitch * (np.arange(self.legs) + 0.5)
        leg_currents = np.exp(-1j * sense * angles)
        # Kirchhoff: each leg feeds the difference of the two ring arcs beside it.
        ring_currents = np.cumsum(leg_currents)
        ring_currents -= ring_currents.mean()

        positions, moments = [], []
        for angle, leg, ring in zip(angles, leg_currents, ring_currents, strict=True):
            x = radius * math.cos(angle)
            y = radius * math.sin(angle)
            for node, weight in zip(*np.polynomial.legendre.leggauss(16), strict=True):
                positions.append([x, y, node * length / 2])
                moments.append([0, 0, leg * weight * length / 2])
            for node, weight in zip(*np.polynomial.legendre.leggauss(6), strict=True):
                along = angle + pitch * (node + 1) / 2
                cos, sin = math.cos(along), math.sin(along)
                for end in (1, -1):
                    moment = end * ring * weight * radius * pitch / 2
                    positions.append([radius * cos, radius * sin, end * length / 2])
                    moments.append([-moment * sin, moment * cos, 0])
        return np.array(positions), np.array(moments)

    def electric(self, points: np.ndarray, axis: int, frequency: float, sense: int) -> np.ndarray:
        """Compute component `axis` of E in V/m at `points` (..., 3) in m, for a `sense` of ±1."""
        return _of_currents(*self.segments(sense), points, axis, frequency)


class Loop(NamedTuple):
    """One element of `Loops`, with a uniform current of 1 A."""

    positions: np.ndarray  # with `moments`, in the form that `Birdcage.segments` returns
    moments: np.ndarray

    def electric(self, points: np.ndarray, axis: int, frequency: float, sense: int) -> np.ndarray:
        """Compute component `axis` of E in V/m at `points` (..., 3) in m. `sense` is ignored."""
        return _of_currents(self.positions, self.moments, points, axis, frequency)


class Loops(Options):
    """A transmit array: round loops in a ring, which face the axis and do not couple."""

    kind: Literal["loops"] = "loops"
    count: int = Field(8, ge=2, le=64)
    radius: PositiveFloat = 140.0  # mm, from the axis to each loop's centre
    diameter: PositiveFloat = 100.0  # mm
    stagger: float = 0.0  # mm, by which the loops lie alternately above and below the centre

    def elements(self) -> Iterator[Loop]:
        """Yield the array's loops, in the order of its channels."""
        for number in range(self.count):
            angle = 2 * math.pi * number / self.count
            outward = np.array([math.cos(angle), math.sin(angle), 0])
            centre = self.radius * outward + (-1) ** number * self.stagger * _BORE
            yield _loop(centre, outward, self.diameter)


class Helmet(Loops):
    """A receive array: loops that are spread evenly over a sphere, except where the neck is."""

    kind: Literal["helmet"] = "helmet"  # type: ignore[assignment]

    def elements(self) -> Iterator[Loop]:
        for number in range(self.count):
            height = _NECK + (1 - _NECK) * (number + 0.5) / self.count
            angle, across = _GOLDEN_ANGLE * number, math.sqrt(1 - height**2)
            outward = np.array([across * math.cos(angle), across * math.sin(angle), height])
            yield _loop(self.radius * outward, outward, self.diameter)


def _loop(centre: np.ndarray, normal: np.ndarray, diameter: float) -> Loop:
    """Make a round loop. Lengths are in mm, and the `normal` must not lie along the bore."""
    turn = 2 * math.pi * (np.arange(_LOOP_SEGMENTS) + 0.5) / _LOOP_SEGMENTS
    cos, sin = np.cos(turn)[:, None], np.sin(turn)[:, None]
    around = np.cross(_BORE, normal) / np.linalg.norm(normal[:2])
    upward = np.cross(normal, around)
    tangents = math.pi * diameter / _LOOP_SEGMENTS * (cos * upward - sin * around)
    return Loop(
        1e-3 * (centre + diameter / 2 * (cos * around + sin * upward)), 1e-3 * tangents + 0j
    )


def _of_currents(
    positions: np.ndarray, moments: np.ndarray, points: np.ndarray, axis: int, frequency: float
) -> np.ndarray:
    """Compute the electric field of closed currents. They leave no charge, so E = −iωA.

    Args:
        positions: The current elements' positions (n, 3) in m.
        moments: Their complex moments I·dl (n, 3) in A·m.
        points: The positions (..., 3) in m at which to compute the field.
        axis: The component of E to compute.
        frequency: The frequency in Hz.

    Returns:
        That component (...) in V/m.
    """
    import torch  # only when there is something to simulate

    active = moments[:, axis] != 0
    wire, moment = torch.tensor(positions[active]), torch.tensor(moments[active, axis])
    potential = []
    for chunk in torch.tensor(points.reshape(-1, 3)).split(2048):
        r = torch.cdist(chunk, wire).clamp_min(1e-3)
        kr = vacuum_wavenumber(frequency) * r
        potential.append(torch.complex(kr.cos() / r, -kr.sin() / r) @ moment)
    scale = -1j * angular(frequency) * MU0 / (4 * math.pi)
    return scale * torch.cat(potential).numpy().reshape(points.shape[:-1])


Source = Annotated[PlaneWave | RotatingField | Birdcage | Loops, Field(discriminator="kind")]
