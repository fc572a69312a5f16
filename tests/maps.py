"""Results with known values, built without a fit."""

from dataclasses import replace

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

import pifon
from pifon.data.grid import NiftiFrame
from pifon.io.result import Result, write_result

SHAPE, SIDE = (44, 50, 40), 3.0  # mm
LESION = np.array([27.0, 12, 6])  # mm


def drawn_head(lesion=0.3, turn=0.0, shift=(0, 0, 0), level=1.0, **more):
    """A symmetric head with folds, and an outlined lesion on its right. It is turned about z."""
    affine = from_matvec(SIDE * np.eye(3), -SIDE * (np.array(SHAPE) - 1) / 2)
    points = np.moveaxis(np.indices(SHAPE), 0, -1) * SIDE + affine[:3, 3]
    own = (points - shift) @ Rotation.from_euler("z", turn, degrees=True).as_matrix()
    x, y, z = np.moveaxis(own, -1, 0)
    mask = (x / 50) ** 2 + (y / 62) ** 2 + (z / 46) ** 2 < 1
    is_fluid = ((np.abs(x) - 9) / 5) ** 2 + ((y + 8) / 22) ** 2 + (z / 9) ** 2 < 1
    is_grey = np.cos(x / 7) * np.sin(y / 9 + 1) + np.cos(z / 6 + y / 20) > 1
    outline = np.linalg.norm(own - LESION, axis=-1) < 10
    labels = mask * np.where(is_fluid, 3, np.where(is_grey & ~outline, 2, 1))
    values = level * (np.array([0, 0.4, 0.6, 2.0])[labels] + lesion * outline)
    frame = NiftiFrame(affine.tolist(), "mm", 1)
    maps = pifon.Maps(
        grid=pifon.Grid(SHAPE, frame.in_metres(), frame),
        mask=mask,
        conductivity=np.where(mask, values, np.nan),
        conductivity_sd=np.where(mask, 0.02, np.nan),
        anatomy=ndimage.gaussian_filter(np.array([0, 100.0, 70, 20])[labels], 0.5),
        labels=labels,
        regions=1 * outline,
        protocol={"frequency": 128.0, "voxel_size": [SIDE] * 3, "variant": "solved"},
    )
    return replace(maps, **more)


def stored(maps, folder):
    write_result(folder / "result.h5", Result(maps, 128e6, {"variant": {"name": "solved"}}))
    return folder
