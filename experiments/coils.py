"""Receive arrays: `python experiments/coils.py STUDY [FOLDER ...]`.

`accuracy` takes further folders that are laid out like `helmet-3t`. `cost` needs a quiet machine.
"""

import shutil
import sys
from pathlib import Path

import nibabel
import numpy as np
from harness import OUTPUTS, TEST_DATA, Row, publish, reconstruct
from heads import in_parallel, quietly
from protocols import PATIENT, scores

import pifon

HELMET, FOLDER = TEST_DATA / "helmet-3t", OUTPUTS / "coils"
CHOSEN = {"every other coil": slice(0, 16, 2), "four coils on one side": slice(4)}
SIEMENS = np.pi / 4096  # rad for each count


def complex_image(stem: Path) -> tuple[np.ndarray, np.ndarray]:
    size, phase = (nibabel.load(f"{stem}{part}.nii.gz") for part in ("", "_ph"))
    return size.get_fdata() * np.exp(1j * SIEMENS * phase.get_fdata()), size.affine


def _mapped(head: Path, scan: str) -> Row:
    phase = head / f"{scan}_ph.nii.gz"
    if not phase.exists():
        coils, affine = complex_image(head / "uncombined")
        rng = np.random.default_rng(0)
        gains = rng.uniform(0.3, 3, 16) * np.exp(2j * np.pi * rng.random(16))
        coils = (gains * coils)[..., CHOSEN.get(scan, rng.permutation(16))]
        nibabel.Nifti1Image(coils.astype("c8"), affine).to_filename(phase := FOLDER / f"{scan}.nii")
    guides = {"mask": head / "mask.nii.gz", "labels": head / "synthseg.nii.gz"}
    are_coils = scan not in ("body_coil", "adaptive")
    maps = quietly(pifon.load(phase=phase, combine_coils=are_coils, frequency=128e6, **guides))
    row = {"head": head.name, "scan": scan} | scores(maps, head / "truth.npz")
    shown = "head", "scan", "NRMSE", "white", "grey", "CSF", "covered", "warnings"
    values = ", ".join(f"{each['conductivity']:.3f}" for each in maps.tissues[1:4])
    return {key: row[key] for key in shown} | {"first tissues": values}


def accuracy(*folders: str) -> list[Row]:
    scans = ["body_coil", "uncombined", "adaptive"]
    jobs = [(HELMET, scan) for scan in (*scans, "other gains and order", *CHOSEN)]
    return in_parallel(_mapped, jobs + [(Path(f), scan) for f in folders for scan in scans])


def cost() -> list[Row]:
    """Time `patient-3t/plain` at 2 mm, and the same under 32 made-up sensitivities."""
    image, affine = complex_image(PATIENT / "plain/scan")
    rng = np.random.default_rng(0)
    places = np.moveaxis(np.indices(image.shape), 0, -1) / image.shape - 0.5
    # One coil at a time, since a child process starts with its parent's peak of memory.
    sizes, angles = np.empty((2, *image.shape, 32), "i2")
    for n in range(32):
        coil = image * (1 + places @ (rng.normal(size=(3, 2)) @ [1, 1j]))
        coil += 0.01 * np.abs(image).mean() * (rng.normal(size=(*coil.shape, 2)) @ [1, 1j])
        sizes[..., n], angles[..., n] = np.abs(coil) / 4, np.angle(coil) / SIEMENS
    for part, array in {"": sizes, "_ph": angles}.items():
        nibabel.Nifti1Image(array, affine).to_filename(FOLDER / f"c{part}.nii.gz")
        shutil.copyfile(PATIENT / f"plain/scan{part}.json", FOLDER / f"c{part}.json")
    phases = {
        1: [PATIENT / "plain/scan_ph.nii.gz"],
        32: [FOLDER / "c_ph.nii.gz", "--combine-coils"],
    }
    guides = "--mask", PATIENT / "plain/mask.nii.gz", "--labels", PATIENT / "aseg.nii.gz"
    return [
        {"coils": count} | reconstruct(FOLDER / "result", "--phase", *phase, *guides)
        for count, phase in phases.items()
    ]


if __name__ == "__main__":
    study, *folders = sys.argv[1:]
    FOLDER.mkdir(parents=True, exist_ok=True)
    publish(f"coils-{study}", {"accuracy": accuracy, "cost": cost}[study](*folders))
