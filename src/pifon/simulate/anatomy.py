"""A procedural head: scalp, skull, CSF, folded grey and white matter, and ventricles."""

from enum import IntEnum

import numpy as np


class Label(IntEnum):
    SCALP = 1
    SKULL = 2
    CSF = 3
    GREY = 4
    WHITE = 5
    LESION = 6


def draw_head(points: np.ndarray, seed: int) -> np.ndarray:
    """Draw a random head, as a `Label` or 0 for air at each point.

    Args:
        points: Positions (x, y, z, 3) in mm from the head's centre.
        seed: The seed of the anatomy.
    """
    rng = np.random.default_rng(seed)
    semi_axes = np.array([76, 93, 76]) * rng.uniform(0.95, 1.03, 3)
    radius = np.linalg.norm(points / semi_axes, axis=-1).clip(1e-6)
    slope = np.linalg.norm(points / semi_axes**2, axis=-1).clip(1e-9) / radius
    depth = (1 - radius) / slope  # mm below the skin, near it
    below_skull = depth - 11 - 0.7 * waves(rng, points, 70)[0]

    # Sulci are the sheets on which a random field vanishes. Taking the field near the
    # surface makes them run inward.
    folds, steepness = waves(rng, points / np.sqrt(radius[..., None]), 36)
    floor = 21 + 4 * waves(rng, points, 50)[0]
    to_sulcus = np.hypot(folds / steepness, (below_skull - floor).clip(0))
    to_fissure = np.hypot(points[..., 0] - 1.0 - 0.4 * folds, (below_skull - 38).clip(0))
    into_brain = np.minimum(below_skull - 2.5, np.minimum(to_sulcus, to_fissure) - 0.8)

    layers = [depth < 0, depth < 5.5, below_skull < 0, into_brain < 0, into_brain < 3.3]
    labels = np.select(layers, [0, Label.SCALP, Label.SKULL, Label.CSF, Label.GREY], Label.WHITE)
    x, y, z = np.moveaxis(points, -1, 0)
    for side in (-1, 1):
        size = rng.uniform(0.85, 1.2)
        nucleus = ((side * x - 15) / 10) ** 2 + ((y + 4) / 16) ** 2 + ((z + 14) / 10) ** 2
        labels[nucleus < 1] = Label.GREY
        across = side * x - 8 - y**2 / 110  # the horns curve outward and down
        ventricle = (across / 6) ** 2 + (y / 33) ** 2 + ((z - 4 + y**2 / 160) / 9) ** 2
        labels[ventricle < size**2] = Label.CSF
    return labels


def waves(
    rng: np.random.Generator, points: np.ndarray, wavelength: float, count: int = 24
) -> tuple[np.ndarray, np.ndarray]:
    """Draw a random field of unit variance, as a sum of plane waves of one wavelength.

    Args:
        rng: The source of the waves' directions and phases.
        points: Positions (..., 3) in mm.
        wavelength: The wavelength in mm.
        count: The number of waves.

    Returns:
        The field (...), and the length of its gradient (...) in 1/mm.
    """
    vectors = rng.normal(size=(count, 3))
    vectors *= 2 * np.pi / wavelength / np.linalg.norm(vectors, axis=1, keepdims=True)
    field, gradient = np.zeros(points.shape[:-1]), np.zeros(points.shape)
    for vector, shift in zip(vectors, rng.uniform(0, 2 * np.pi, count), strict=True):
        angle = points @ vector + shift
        field += np.sin(angle)
        gradient += np.cos(angle)[..., None] * vector
    scale = np.sqrt(2 / count)
    return scale * field, scale * np.linalg.norm(gradient, axis=-1)
