"""`phantom=torso`: a procedural pelvis, or two thighs, with fat, as a scanner sees them."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveFloat

from pifon.data.errors import InputError
from pifon.data.image import Image
from pifon.data.measurement import Measurement
from pifon.preprocess.anatomy.companions import on_grid, with_labels
from pifon.simulate.acquisition import Acquisition, Appearance, ScannedBody
from pifon.simulate.anatomy import waves
from pifon.simulate.voxels import Scanner, Tissue, central


class Part(IntEnum):
    FAT = 1
    MUSCLE = 2
    BONE = 3
    URINE = 4
    TUMOUR = 5


# By part, at 128 MHz: εr, σ in S/m, the fat fraction, and the brightness over muscle's.
_PARTS = np.array(
    [
        [1, 0, 0, 0],
        [12.4, 0.07, 0.9, 1.9],
        [63.5, 0.72, 0.04, 1.0],
        [22.0, 0.15, 0.5, 0.8],
        [75.0, 1.75, 0.0, 2.8],
        [78.0, 1.2, 0.0, 1.6],
    ]
)
_DISPERSION = -0.2, 0.1  # the powers of the frequency by which εr and σ change
_FIELD_OF_VIEW = np.array([360, 240, 300])  # mm


def draw_torso(points: np.ndarray, seed: int, legs: bool) -> np.ndarray:
    """Give a `Part`, or 0 for air and gas, at each of `points` (x, y, z, 3) in mm."""
    rng = np.random.default_rng(seed)
    x, y, z = np.moveaxis(points, -1, 0)
    semi_axes = rng.uniform(0.92, 1, 2) * ((78, 85) if legs else (170, 110))
    side = np.abs(x) - 96  # from the femurs
    radius = np.hypot((side if legs else x) / semi_axes[0], y / semi_axes[1])
    depth = (1 - radius) * semi_axes.mean()
    is_fat = (depth < 20 + 4 * waves(rng, points, 150)[0]) | (waves(rng, points, 90)[0] > 0.9)
    parts = np.select([depth < 0, is_fat], [0, Part.FAT], Part.MUSCLE)
    parts[np.hypot(side, y - 0.1 * z) < 16] = Part.BONE

    def within(centre: tuple[float, float, float], *semi_axes: float) -> np.ndarray:
        return np.asarray(np.linalg.norm((points - centre) / semi_axes, axis=-1) < 1)

    parts[within((-85, -42, 0), 17, 17, 17)] = Part.TUMOUR
    if not legs:
        parts[within((0, 30, 0), 45, 38, 42)] = Part.URINE
        parts[within((0, -45, 0), 13, 13, 40)] = 0  # gas in the rectum
    return parts


@dataclass(frozen=True, eq=False)
class ScannedTorso(ScannedBody):
    """A simulated pelvis or pair of thighs, whose scan may come with a fat fraction."""

    gives_fat_fraction: bool

    def _with_anatomy(self, scan: Measurement, rng: np.random.Generator) -> Measurement:
        """Add the fat fraction, and labels of only bone and urine, as in an organ segmentation."""
        affine = self.truth.grid.affine
        if self.gives_labels:
            organs = self.labels * np.isin(self.labels, [Part.BONE, Part.URINE])
            scan = with_labels(scan, Image(organs, affine))
        if not self.gives_fat_fraction:
            return scan
        fraction = on_grid(Image(_PARTS[self.labels, 2], affine), scan.grid, order=1)
        return replace(scan, fat_fraction=np.where(scan.mask, fraction, np.nan))


class TorsoPhantom(Scanner):
    """The `phantom` block of a pelvis or two thighs. conf/phantom/torso.yaml explains the keys."""

    frequency: float = Field(ge=20e6, le=200e6)
    seed: NonNegativeInt
    slices: int = Field(ge=3)
    legs: bool
    conductivity_scale: PositiveFloat
    labels: bool
    fat_fraction: bool
    acquisition: Acquisition

    def build(self) -> ScannedTorso:
        """Simulate the body on a finer grid, from which a scanner's images can be made."""
        if self.phase_kind != "transceive" or self.acquisition.coils:
            raise InputError(
                "phantom=torso simulates only the transceive phase of a body coil. Set "
                "phantom.phase_kind=transceive and phantom.acquisition.coils=null."
            )
        shape = np.ceil(_FIELD_OF_VIEW / self.voxel_size).astype(int)
        central(tuple(shape), (*shape[:2], self.slices))  # refuses too many slices early
        factor = self.acquisition.refinement
        fine = self.model_copy(update={"voxel_size": np.divide(self.voxel_size, factor)})
        parts = draw_torso(fine.points(tuple(factor * shape)), self.seed, self.legs)
        scales = (self.frequency / 128e6) ** np.array(_DISPERSION) * (1, self.conductivity_scale)
        tissues = {
            int(part): Tissue(permittivity=eps, conductivity=sigma)
            for part, (eps, sigma) in zip(Part, _PARTS[1:, :2] * scales, strict=True)
        }
        phantom = fine.simulate(parts, tissues, keep=None)
        assert phantom.b1minus is not None
        brightness = {"spin_echo": _PARTS[:, 3]}
        return ScannedTorso(
            self.acquisition.model_copy(update={"contrast": "spin_echo"}),
            Appearance(brightness, Part.MUSCLE, Part.FAT, filled=0.501, flowing=Part.URINE),
            phantom.truth,
            phantom.b1minus,
            parts,
            self.frequency,
            self.slices,
            gives_labels=self.labels,
            gives_reference=False,
            gives_fat_fraction=self.fat_fraction,
        )
