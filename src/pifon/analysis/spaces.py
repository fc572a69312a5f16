"""Resampling maps onto the anatomical image, or into a template's space."""

from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from pifon.data.errors import InputError
from pifon.data.grid import Grid
from pifon.data.maps import Maps
from pifon.data.voxels import nearest_index, scatter

_MAPS = "conductivity", "conductivity_sd", "permittivity", "permittivity_sd"
_TO_ITK = np.diag([-1e3, -1e3, 1e3, 1])  # from NIfTI's frame in m to ITK's in mm


def in_space(maps: Maps, reference: Grid, target: Grid, transform: Path | None = None) -> Maps:
    """Resample the maps of the properties onto another grid, with a single linear interpolation.

    Args:
        maps: A result whose input had a NIfTI header.
        reference: The grid of the run's anatomical image, whose registration is undone.
        target: The grid to sample on. Without a transform, it lies in the anatomical image's space.
        transform: An ITK file that takes the target's points to those of the anatomical image, as
            ANTs writes it for resampling that image onto a template.
    """
    assert maps.grid.nifti is not None
    to_reference = maps.registered(np.linalg.solve(reference.affine, maps.grid.nifti.in_metres()))
    from_world = np.linalg.inv(reference.affine @ to_reference).astype(np.float32)
    voxels = np.moveaxis(np.indices(target.volume_shape, np.float32), 0, -1)
    points = apply_affine(target.affine.astype(np.float32), voxels)
    if transform is not None:
        points += _displacements(transform, target)
    indices = np.moveaxis(apply_affine(from_world, points), -1, 0)

    def sampled(array: np.ndarray, at: np.ndarray, order: int, mode: str) -> np.ndarray:
        volume = array.reshape(maps.grid.volume_shape)
        return ndimage.map_coordinates(volume, at, order=order, mode=mode)

    mask = sampled(maps.mask.astype(np.uint8), indices, 0, "grid-constant") > 0
    if not mask.any():
        raise InputError("None of the body lies in that space. Check the transform.")
    inside, arrays = indices[:, mask], {}
    for name, array in maps.arrays().items():
        if name in _MAPS:
            known = np.isfinite(array)
            values = sampled(array[nearest_index(known)].astype(np.float32), inside, 1, "nearest")
            values[sampled(known.astype(np.uint8), inside, 0, "nearest") == 0] = np.nan
            arrays[name] = scatter(values, mask).reshape(target.shape)
    return Maps(grid=target, mask=mask.reshape(target.shape), **arrays)  # type: ignore[arg-type]


def _displacements(path: Path, target: Grid) -> np.ndarray:
    """Return how far the transform moves each voxel of `target`, in m, with shape (x, y, z, 3)."""
    try:
        import SimpleITK as sitk
    except ImportError:
        raise InputError('A template needs SimpleITK: pip install ".[register]".') from None
    affine, sides = _TO_ITK @ target.affine, 1e3 * target.spacing
    geometry = affine[:3, 3].tolist(), sides.tolist(), (affine[:3, :3] / sides).ravel().tolist()
    try:
        transform = sitk.ReadTransform(str(path))
        field = sitk.TransformToDisplacementField(
            transform, sitk.sitkVectorFloat32, target.volume_shape, *geometry
        )
    except RuntimeError:
        raise InputError(f"{path} is damaged, or is not a transform of ITK or ANTs.") from None
    return sitk.GetArrayFromImage(field).transpose(2, 1, 0, 3) / np.diag(_TO_ITK)[:3]
