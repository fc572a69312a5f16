"""`phantom=random`: a body, a field strength and a scan, all drawn from one seed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from pydantic import NonNegativeInt
from scipy.spatial.transform import Rotation

from pifon.data.case import Case
from pifon.data.grid import Grid
from pifon.data.maps import Maps
from pifon.data.options import Options
from pifon.data.voxels import blocks_of
from pifon.physics.medium import PROTON_HZ_PER_TESLA
from pifon.simulate.phantom import Noise, Phantom, degrade
from pifon.simulate.sources import Birdcage
from pifon.simulate.voxels import Scanner, Shape

_REFINEMENT = 2  # of the simulation's grid
_TESLA = (1.5, 3.0, 3.0, 4.7, 7.0)
_MEASURED = (0.1, 0.3, 1.0, 1.0)
_RINGS_LENGTH = 90  # mm, of a cylinder of rings
_LOWEST, _HIGHEST = (40, 0.25), (80, 1.3)  # εr, and σ in S/m

# Each takes points (..., 3) in mm and their properties (..., 2), and gives the new properties.
Feature = Callable[[np.random.Generator, np.ndarray, np.ndarray], np.ndarray]


def _material(rng: np.random.Generator) -> np.ndarray:
    """Draw a random εr, and a random σ in S/m."""
    return rng.uniform(_LOWEST, _HIGHEST)


def _radii(rng: np.random.Generator, points: np.ndarray, reach: float) -> np.ndarray:
    """Compute the points' distances (..., 1) in mm from a random centre.

    The centre is within `reach` mm of the origin along each axis. The distances are measured in a
    frame that is turned at random, and slightly flattened.
    """
    turned = (points - rng.uniform(-reach, reach, 3)) @ Rotation.random(rng=rng).as_matrix()
    return np.linalg.norm(turned * rng.uniform(0.8, 1.2, 3), axis=-1, keepdims=True)


def _heights(rng: np.random.Generator, points: np.ndarray) -> np.ndarray:
    """Compute the points' coordinates (..., 1) in mm along a random direction."""
    return points @ Rotation.random(rng=rng).as_matrix()[:, :1]


def _inclusions(rng: np.random.Generator, points: np.ndarray, medium: np.ndarray) -> np.ndarray:
    """Add three ellipsoids of other materials to the medium."""
    for diameter in (rng.uniform(35, 60), *rng.uniform(15, 40, 2)):
        medium = np.where(_radii(rng, points, 26) < diameter / 2, _material(rng), medium)
    return medium


def _shells(rng: np.random.Generator, points: np.ndarray, medium: np.ndarray) -> np.ndarray:
    """Add three nested shells of other materials to the medium."""
    radii = _radii(rng, points * [1, 1, rng.integers(2)], 6)  # balls, or rings along the bore
    for radius in np.cumsum(rng.uniform(12, 17, 3))[::-1]:
        medium = np.where(radii < radius, _material(rng), medium)
    return medium


def _layers(rng: np.random.Generator, points: np.ndarray, medium: np.ndarray) -> np.ndarray:
    """Add two parallel, flat layers of other materials to the medium."""
    heights = _heights(rng, points)
    for centre in np.array([-22, 18]) + rng.uniform(-6, 6, 2):
        medium = np.where(np.abs(heights - centre) < rng.uniform(4, 9), _material(rng), medium)
    return medium


def _smooth(rng: np.random.Generator, points: np.ndarray, medium: np.ndarray) -> np.ndarray:
    """Add a gentle slope and a Gaussian bump to the medium."""
    medium = medium * np.exp(_heights(rng, points) * rng.uniform(-1, 1, 2) * [0.002, 0.005])
    bump = np.exp(-((_radii(rng, points, 22) / rng.uniform(12, 24)) ** 2) / 2)
    return medium + bump * (_material(rng) - medium)


FAMILIES: dict[str, tuple[Feature, ...]] = {
    "inclusions": (_inclusions,),
    "shells": (_shells,),
    "layers": (_layers,),
    "smooth": (_smooth,),
    "mixed": (_smooth, _inclusions),
}


def family_of(seed: int) -> str:
    """Name the entry of `FAMILIES` that this seed picks."""
    return list(FAMILIES)[seed % len(FAMILIES)]


@dataclass(frozen=True, eq=False)
class DrawnScan:
    """A random phantom with its own noise and missing voxels. The `noise` block may add more."""

    phantom: Phantom
    noise: Noise

    def scan(self, noise: Noise, seed: int) -> Case:
        """Measure the phantom with its own noise, and then degrade the scan further by `noise`."""
        measurement, truth = self.phantom.scan(self.noise, seed)
        return Case(degrade(measurement, noise, seed + 1), truth)


class RandomPhantom(Options):
    """The `phantom` block of a random body."""

    seed: NonNegativeInt
    family: Literal["rings"] | None = None  # without it, the seed picks one of `FAMILIES`

    def build(self) -> DrawnScan:
        """Draw the body and its scan from the seed, and simulate the fields."""
        return self._rings() if self.family == "rings" else self._drawn()

    def _rings(self) -> DrawnScan:
        """Draw three to five concentric layers: a cylinder for an even seed, and else a sphere."""
        rng = np.random.default_rng([self.seed, 3])
        radii = np.cumsum(rng.uniform(8, 20, rng.integers(3, 6)))
        side = round(rng.uniform(2.5, 3.5), 1)
        scanner = _scanner(rng.choice(_TESLA[1:]), side)
        is_sphere = self.seed % 2
        size = np.array([2 * radii[-1]] * 2 + [2 * radii[-1] if is_sphere else _RINGS_LENGTH])
        points = scanner.points(tuple(_REFINEMENT * np.ceil(size / side).astype(int)))
        layers = np.searchsorted(radii, np.linalg.norm(points * [1, 1, is_sphere], axis=-1))
        medium = np.array([_material(rng) for _ in range(len(radii) + 1)])[layers]
        return _scanned(scanner, layers < len(radii), medium, Noise(snr=200, missing=0))

    def _drawn(self) -> DrawnScan:
        """Draw a box, a cylinder or an ellipsoid, with the features of the seed's family."""
        rng = np.random.default_rng([self.seed, 2])
        side = round(rng.uniform(3.5, 4.5), 1)
        size = rng.uniform([105, 105, 90], [130, 130, 110])
        scanner = _scanner(rng.choice(_TESLA), side)
        noise = Noise(snr=round(30 * 10 ** rng.random()), missing=1 - rng.choice(_MEASURED))
        shape = tuple(np.ceil(size / side).astype(int).tolist())
        points = scanner.points(tuple(_REFINEMENT * each for each in shape))
        kind = rng.choice(["box", "cylinder", "ellipsoid"])
        body = Shape(kind=kind, size=size.tolist(), permittivity=1, conductivity=0).contains(points)
        medium = np.broadcast_to(_material(rng), (*body.shape, 2))
        for feature in FAMILIES[family_of(self.seed)]:
            medium = feature(rng, points, medium)
        return _scanned(scanner, body, medium, noise)


def _scanner(tesla: float, side: float) -> Scanner:
    """Make a birdcage scanner whose simulation grid is finer than the scan's `side` in mm."""
    return Scanner(
        frequency=tesla * PROTON_HZ_PER_TESLA,
        voxel_size=side / _REFINEMENT,
        source=Birdcage(kind="birdcage", radius=180, length=300, legs=8),
    )


def _scanned(scanner: Scanner, body: np.ndarray, medium: np.ndarray, noise: Noise) -> DrawnScan:
    """Simulate a medium (x, y, z, 2) of εr and σ, and average it over the scan's voxels."""
    fine = scanner.simulate_medium(body, medium[..., 0], medium[..., 1], keep=None)
    return DrawnScan(replace(fine, truth=_in_blocks(fine.truth)), noise)


def _in_blocks(fine: Maps) -> Maps:
    """Average the fine maps over each of the scan's voxels. A voxel that holds any air is NaN."""
    sides = np.full(3, _REFINEMENT)
    mask = np.asarray(blocks_of(fine.mask, sides).all(-1))
    grid = Grid.regular(mask.shape, _REFINEMENT * fine.grid.spacing)
    return replace(fine.moved(grid, lambda array: blocks_of(array, sides).mean(-1)), mask=mask)
