"""Writing BIDS datasets, and reading what a study makes of them."""

import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from ball import AFFINE, BODY, PHASE
from helpers import pifon
from scans import save_nifti, wrap

SPIN_ECHO = {"ImagingFrequency": 128, "ScanningSequence": "SE", "Units": "rad"}


def path_of(root, datatype, name):
    """Where an image of that name belongs. Its folders and the dataset's description are made."""
    folders = [part for part in name.split("_") if part.startswith(("sub-", "ses-"))]
    folder = root.joinpath(*folders, datatype)
    folder.mkdir(parents=True, exist_ok=True)
    description = {"Name": "test", "BIDSVersion": "1.10.0"}
    (root / "dataset_description.json").write_text(json.dumps(description))
    return folder / f"{name}.nii.gz"


def empty_files(root, datatype, *names):
    for name in names:
        path_of(root, datatype, name).touch()


def write_head(root, subject, scan):
    """A simulated scan, with its mask and labels as derivatives. Gives the phase's path."""
    in_mm, derived = np.diag([1e3, 1e3, 1e3, 1]), root / "derivatives" / "tissues"
    affine, labels = in_mm @ scan.grid.affine, scan.original("labels")
    save_nifti(path_of(root, "anat", f"{subject}_part-mag_T2w"), scan.image, affine)
    save_nifti(path_of(derived, "anat", f"{subject}_desc-brain_mask"), scan.mask, affine)
    segmentation = path_of(derived, "anat", f"{subject}_dseg")
    save_nifti(segmentation, labels.values.astype("u1"), in_mm @ labels.affine)
    sidecar = {"ImagingFrequency": scan.frequency / 1e6, "Units": "rad"}
    phase = np.nan_to_num(wrap(2 * scan.phase))
    return save_nifti(path_of(root, "anat", f"{subject}_part-phase_T2w"), phase, affine, **sidecar)


def write_ball(root, name, **sidecar):
    save_nifti(path_of(root, "anat", f"{name}_part-mag_T2w"), 1000.0 * BODY, AFFINE)
    path = path_of(root, "anat", f"{name}_part-phase_T2w")
    return save_nifti(path, PHASE, AFFINE, **SPIN_ECHO | sidecar)


def ball_study(root, level="participant", *words):
    return pifon("bids", root, root / "derivatives/pifon", level, "--variant", "helmholtz", *words)


def read_tsv(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def errors_of_validator(folder, cache):
    validator = Path(sys.executable).with_name("bids-validator-deno")
    offline = os.environ | {"DENO_NO_UPDATE_CHECK": "1", "DENO_DIR": str(cache)}
    command = [validator, "--json", folder]
    done = subprocess.run(command, capture_output=True, text=True, env=offline, timeout=300)
    found = json.loads(done.stdout)
    assert found["summary"]["subjects"]
    return [each for each in found["issues"]["issues"] if each["severity"] == "error"]
