"""Writing the maps as NIfTI and MATLAB files."""

import gzip
from io import BytesIO
from pathlib import Path

import nibabel
import numpy as np

from pifon.data.grid import Grid, NiftiFrame
from pifon.data.maps import Maps
from pifon.io.atomic import write_atomically
from pifon.io.result import FORMAT_VERSION, UNITS

EXPORTED = (
    "conductivity",
    "conductivity_sd",
    "permittivity",
    "permittivity_sd",
    "b1plus",
    "fat_fraction",
)


def write_nifti(folder: Path, maps: Maps) -> None:
    """Write one NIfTI file for each map, with the input's affine, if the input had an affine."""
    for name in EXPORTED:
        path = folder / f"{name}.nii.gz"
        if maps.grid.nifti and getattr(maps, name) is not None:
            write_atomically(path, nifti_of(maps, name))
        else:  # a file from an earlier run would be mistaken for part of this result
            path.unlink(missing_ok=True)


def nifti_of(maps: Maps, name: str) -> bytes:
    """Return the map called `name` as the bytes of a .nii.gz file."""
    return as_nifti(getattr(maps, name), maps.grid, f"{name}, {UNITS[name]}")


def as_nifti(array: np.ndarray, grid: Grid, description: str) -> bytes:
    """Return an array on `grid` as the bytes of a .nii.gz file.

    The file has the geometry of the input's NIfTI header, if the input had a header.
    """
    frame = grid.nifti or NiftiFrame((np.diag([1e3, 1e3, 1e3, 1]) @ grid.affine).tolist(), "mm", 2)
    if array.ndim > len(grid.shape):  # channels go on the fourth axis, also of a slice
        array = array.reshape(*grid.volume_shape, -1)
    stored = {"c": np.complex64, "b": np.uint8}.get(array.dtype.kind, np.float32)
    image = nibabel.Nifti1Image(array.astype(stored), np.array(frame.affine))
    image.set_sform(image.affine, frame.code)
    image.set_qform(image.affine, frame.code)
    image.header.set_xyzt_units(frame.unit)
    image.header["descrip"] = f"pifon format {FORMAT_VERSION}: {description}"
    return gzip.compress(image.to_bytes(), 1)


def write_mat(path: Path, maps: Maps) -> None:
    """Write a MATLAB file with `cond` and `perm`, as the MR-EPT guideline's tool reads them.

    The file also holds their standard deviations, the mask, and the voxel size in mm.
    """
    from scipy.io import savemat

    variables = {"cond": maps.conductivity, "cond_sd": maps.conductivity_sd}
    variables |= {"perm": maps.permittivity, "perm_sd": maps.permittivity_sd}
    present = {name: array.astype(float) for name, array in variables.items() if array is not None}
    present |= {"mask": maps.mask, "voxel_size": 1e3 * maps.grid.spacing[: maps.mask.ndim]}  # mm
    buffer = BytesIO()
    savemat(buffer, {**present, "format_version": FORMAT_VERSION}, do_compression=True)
    write_atomically(path, buffer.getvalue())
