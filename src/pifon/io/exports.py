"""The maps in other programs' formats."""

import gzip
from io import BytesIO
from pathlib import Path

import nibabel
import numpy as np

from pifon.data.measurement import Maps
from pifon.io.atomic import write_atomically
from pifon.io.result import FORMAT_VERSION, UNITS

EXPORTED = ("conductivity", "conductivity_sd", "permittivity", "permittivity_sd", "b1plus")


def write_nifti(folder: Path, maps: Maps) -> None:
    """One file for each map, with the input's affine. Nothing if the input had none."""
    for name in EXPORTED:
        path = folder / f"{name}.nii.gz"
        if maps.grid.nifti and getattr(maps, name) is not None:
            write_atomically(path, nifti_of(maps, name))
        else:  # one that is replaced would pass for this result's
            path.unlink(missing_ok=True)


def nifti_of(maps: Maps, name: str) -> bytes:
    """One array as a .nii.gz."""
    frame, array = maps.grid.nifti, getattr(maps, name)
    assert frame is not None
    if array.ndim > len(maps.grid.shape):  # channels go on the fourth axis, also of a slice
        array = array.reshape(*maps.grid.volume_shape, -1)
    stored = {"c": np.complex64, "b": np.uint8}.get(array.dtype.kind, np.float32)
    image = nibabel.Nifti1Image(array.astype(stored), np.array(frame.affine))
    image.set_sform(image.affine, frame.code)
    image.set_qform(image.affine, frame.code)
    image.header.set_xyzt_units(frame.unit)
    image.header["descrip"] = f"pifon format {FORMAT_VERSION}: {name}, {UNITS[name]}"
    return gzip.compress(image.to_bytes(), 1)


def write_mat(path: Path, maps: Maps) -> None:
    """`cond` and `perm`, as the MR-EPT standardisation guideline's tool reads them."""
    from scipy.io import savemat

    variables = {"cond": maps.conductivity, "perm": maps.permittivity}
    present = {name: array.astype(float) for name, array in variables.items() if array is not None}
    buffer = BytesIO()
    savemat(buffer, {**present, "format_version": FORMAT_VERSION}, do_compression=True)
    write_atomically(path, buffer.getvalue())
