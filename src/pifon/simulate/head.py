"""A procedural head: scalp, skull, CSF, folded grey and white matter, ventricles, and a lesion."""

from dataclasses import replace
from enum import IntEnum

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveFloat

from pifon.simulate.phantom import Phantom
from pifon.simulate.voxels import Scanner, Tissue, central


class Label(IntEnum):
    SCALP = 1
    SKULL = 2
    CSF = 3
    GREY = 4
    WHITE = 5
    LESION = 6


# Gabriel's Cole-Cole model, at these frequencies: εr, then σ in S/m.
_FREQUENCIES = (64e6, 128e6, 298e6)
_PROPERTIES = {
    Label.SCALP: ((92.2, 65.4, 49.9), (0.436, 0.523, 0.640)),  # dry skin
    Label.SKULL: ((16.7, 14.7, 13.4), (0.060, 0.067, 0.082)),  # cortical bone
    Label.CSF: ((97.3, 84.0, 72.8), (2.066, 2.143, 2.224)),
    Label.GREY: ((97.4, 73.5, 60.1), (0.511, 0.587, 0.691)),
    Label.WHITE: ((67.8, 52.5, 43.8), (0.292, 0.342, 0.413)),
}
_INTENSITY = np.array([0, 0.65, 0.08, 0.2, 0.55, 0.8])  # of a T1-like image, by label
_FIELD_OF_VIEW = np.array([160, 195, 160])  # mm


class Lesion(Tissue):
    """A ball in the white matter, which neither the labels nor the reference image show."""

    diameter: PositiveFloat  # mm
    centre: tuple[float, float, float]  # mm


class HeadPhantom(Scanner):
    frequency: float = Field(ge=63e6, le=300e6)  # Hz: the range of the tissue values
    seed: NonNegativeInt  # of the anatomy
    slices: int = Field(ge=1)  # so many central ones are measured
    lesion: Lesion | None
    labels: bool  # whether the reconstruction is given them
    reference: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(np.ceil(_FIELD_OF_VIEW / self.voxel_size).astype(int).tolist())

    @property
    def keep(self) -> tuple[int, ...]:
        return (*self.shape[:2], self.slices)

    def anatomy(self) -> np.ndarray:
        """A `Label` for each voxel of the whole head, and 0 for air."""
        rng, points = np.random.default_rng(self.seed), self.points(self.shape)
        semi_axes = np.array([76, 93, 76]) * rng.uniform(0.95, 1.03, 3)
        radius = np.linalg.norm(points / semi_axes, axis=-1).clip(1e-6)
        slope = np.linalg.norm(points / semi_axes**2, axis=-1).clip(1e-9) / radius
        depth = (1 - radius) / slope  # mm below the skin, near it
        below_skull = depth - 11 - 0.7 * _waves(rng, points, 70)[0]

        # Sulci are the sheets on which a random field vanishes. Taking the field near the
        # surface makes them run inward.
        folds, steepness = _waves(rng, points / np.sqrt(radius[..., None]), 36)
        floor = 21 + 4 * _waves(rng, points, 50)[0]
        to_sulcus = np.hypot(folds / steepness, (below_skull - floor).clip(0))
        to_fissure = np.hypot(points[..., 0] - 1.0 - 0.4 * folds, (below_skull - 38).clip(0))
        into_brain = np.minimum(below_skull - 2.5, np.minimum(to_sulcus, to_fissure) - 0.8)

        layers = [depth < 0, depth < 5.5, below_skull < 0, into_brain < 0, into_brain < 3.3]
        labels = np.select(
            layers, [0, Label.SCALP, Label.SKULL, Label.CSF, Label.GREY], Label.WHITE
        )
        x, y, z = np.moveaxis(points, -1, 0)
        for side in (-1, 1):
            size = rng.uniform(0.85, 1.2)
            nucleus = ((side * x - 15) / 10) ** 2 + ((y + 4) / 16) ** 2 + ((z + 14) / 10) ** 2
            labels[nucleus < 1] = Label.GREY
            across = side * x - 8 - y**2 / 110  # the horns curve outward and down
            ventricle = (across / 6) ** 2 + (y / 33) ** 2 + ((z - 4 + y**2 / 160) / 9) ** 2
            labels[ventricle < size**2] = Label.CSF
        return labels

    def in_lesion(self) -> np.ndarray:
        if self.lesion is None:
            return np.zeros(self.shape, bool)
        offsets = self.points(self.shape) - self.lesion.centre
        return np.linalg.norm(offsets, axis=-1) <= self.lesion.diameter / 2

    def build(self) -> Phantom:
        labels, position = self.anatomy(), np.log(self.frequency)
        tissues = {
            int(label): Tissue(
                permittivity=np.interp(position, np.log(_FREQUENCIES), permittivity),
                conductivity=np.interp(position, np.log(_FREQUENCIES), conductivity),
            )
            for label, (permittivity, conductivity) in _PROPERTIES.items()
        }
        lesion = self.in_lesion() & (labels >= Label.CSF)
        labels[lesion] = Label.WHITE
        if self.lesion:
            tissues[Label.LESION] = self.lesion
        phantom = self.simulate(np.where(lesion, Label.LESION, labels), tissues, self.keep)

        labels = labels[central(self.shape, self.keep)]
        image = np.random.default_rng(self.seed).normal(_INTENSITY[labels], 0.03)
        return replace(
            phantom,
            labels=labels if self.labels else None,
            reference=image if self.reference else None,
        )


def _waves(
    rng: np.random.Generator, points: np.ndarray, wavelength: float, count: int = 24
) -> tuple[np.ndarray, np.ndarray]:
    """A random field of unit variance and one wavelength in mm, and the length of its gradient."""
    vectors = rng.normal(size=(count, 3))
    vectors *= 2 * np.pi / wavelength / np.linalg.norm(vectors, axis=1, keepdims=True)
    field, gradient = np.zeros(points.shape[:-1]), np.zeros(points.shape)
    for vector, shift in zip(vectors, rng.uniform(0, 2 * np.pi, count), strict=True):
        angle = points @ vector + shift
        field += np.sin(angle)
        gradient += np.cos(angle)[..., None] * vector
    scale = np.sqrt(2 / count)
    return scale * field, scale * np.linalg.norm(gradient, axis=-1)
