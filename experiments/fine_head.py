"""The brain of `head-3t`, acquired at 1 mm from its fields."""

import json
from pathlib import Path

import h5py
import nibabel
import numpy as np
from harness import TEST_DATA
from scipy import ndimage

from pifon.io.result import read_result
from pifon.report.metrics import nrmse
from pifon.simulate.acquisition import BRIGHTNESS
from pifon.simulate.anatomy import Label

HEAD = TEST_DATA / "head-3t"
SNR = 40  # of white matter


def acquire(folder: Path) -> list[object]:
    """Save a balanced SSFP scan and its mask, and give the options that name them."""
    with h5py.File(HEAD / "fields-1mm.h5") as file:
        labels = file["labels"][()]
        product = file["b1plus"][()] * file["b1minus"][()]
    signal = np.append(BRIGHTNESS["bssfp"], 0)[labels] * np.nan_to_num(product)
    signal /= np.median(np.abs(signal[labels == Label.WHITE]))
    real, imaginary = np.random.default_rng(0).normal(0, 1 / SNR, (2, *signal.shape))
    image = signal + real + 1j * imaginary
    brain = (labels >= Label.CSF) & (labels <= Label.WHITE)

    folder.mkdir(parents=True, exist_ok=True)
    affine = nibabel.load(HEAD / "labels.nii.gz").affine
    for name, array in {"scan": np.abs(image), "scan_ph": np.angle(image), "mask": brain}.items():
        nibabel.save(nibabel.Nifti1Image(array.astype("f4"), affine), folder / f"{name}.nii")
    sidecar = json.loads((HEAD / "bssfp_ph.json").read_text()) | {"Units": "rad"}
    (folder / "scan_ph.json").write_text(json.dumps(sidecar))
    return ["--phase", folder / "scan_ph.nii", "--mask", folder / "mask.nii"]


def error_of(result: Path) -> dict[str, float]:
    """Over the brain without its outermost two voxels."""
    maps = read_result(result).maps
    with h5py.File(HEAD / "fields-1mm.h5") as file:
        true = file["conductivity"][()]
    inner = ndimage.binary_erosion(maps.mask, iterations=2)
    return {"voxels": int(maps.mask.sum()), "NRMSE": nrmse(maps.conductivity[inner], true[inner])}
