"""One simulated scan, and the ways in which people save it."""

import json
from functools import cache

import h5py
import nibabel
import numpy as np
from helpers import FREQUENCY, coordinates, uniform_field

SHAPE, SIDES = (22, 18, 14), np.array([6.0, 7.0, 8.0])  # mm
AFFINE = np.diag([*SIDES, 1.0])
AFFINE[:3, 3] = [-60, -55, -50]
GEOMETRY = ["--voxel-size", *SIDES, "--frequency", FREQUENCY]


@cache
def _scan():
    x, y, z = coordinates(SHAPE, SIDES / 1e3)
    mask = (x / 0.064) ** 2 + (y / 0.06) ** 2 + (z / 0.07) ** 2 < 1
    field = uniform_field(SHAPE, SIDES / 1e3)
    # On a scanner's steps, so that the forms with whole numbers lose nothing.
    step = 2 * np.pi / 4096
    return (
        np.round(5000 * np.abs(field)) / 5000,
        step * np.round(2 * np.angle(field) / step + 65.3),
        mask,
    )


def scan():
    """Magnitude, unwrapped transceive phase, and mask, with axes x, y, z."""
    return [array.copy() for array in _scan()]


def wrap(phase):
    return np.angle(np.exp(1j * phase))


def save_nifti(
    path, array, affine=AFFINE, unit="mm", kind=nibabel.Nifti1Image, scaling=None, **sidecar
):
    image = kind(
        array.astype(np.uint8) if array.dtype == bool else array,
        affine,
        dtype=np.uint8 if array.dtype == bool else array.dtype,
    )
    image.header.set_xyzt_units(unit)
    if scaling:
        image.header.set_slope_inter(*scaling)
    nibabel.save(image, path)
    if sidecar:
        path.with_name(path.name.split(".nii")[0] + ".json").write_text(json.dumps(sidecar))
    return path


def nifti_options(
    folder, magnitude=None, phase=None, mask=None, scaling=None, sidecar=None, **saving
):
    """Save the scan as NIfTI, with the given arrays in place of its own."""
    arrays = [
        own if new is None else new
        for own, new in zip(scan(), (magnitude, phase, mask), strict=True)
    ]
    sidecar = {"ImagingFrequency": FREQUENCY / 1e6} | (sidecar or {})
    return [
        *("--magnitude", save_nifti(folder / "b1.nii.gz", arrays[0], **saving)),
        *(
            "--phase",
            save_nifti(folder / "phase.nii.gz", arrays[1], scaling=scaling, **saving, **sidecar),
        ),
        *("--mask", save_nifti(folder / "mask.nii", arrays[2], **saving)),
    ]


def addresses(path, names=("magnitude", "phase", "mask")):
    flags = ("--magnitude", "--phase", "--mask")
    return [
        word for flag, name in zip(flags, names, strict=True) for word in (flag, f"{path}:/{name}")
    ]


def save_matlab73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            if np.iscomplexobj(array):
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            file[f"data/{name}"] = array.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
