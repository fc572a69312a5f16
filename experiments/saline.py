"""A bottle of saline: `python experiments/saline.py [FOLDER ...]`.

It takes `saline-3t`, and any further bottles that are laid out like it. None has a mask or labels.
"""

import json
import sys
from pathlib import Path

import nibabel
import numpy as np
from harness import OUTPUTS, TEST_DATA, Row, publish
from heads import in_parallel, quietly

import pifon
from pifon.report.metrics import nrmse

SLAB, RAMP = slice(8, 18), 0.005 * np.array([0.6, 0.48, 0.64])  # slices; rad/mm
WATER = ["variant.permittivity=78"]
GIVEN = {"B1+ map": [], "phase, εr 78": WATER, "phase alone": [], "slab, εr 78": WATER}


def slab_of(bottle: Path) -> Path:
    """Ten slices near one end, as a 2D scan with a ramp."""
    (folder := OUTPUTS / "saline" / bottle.name).mkdir(parents=True, exist_ok=True)
    image, phase = (nibabel.load(bottle / f"scan{end}.nii.gz") for end in ("", "_ph"))
    image, phase = image.slicer[..., SLAB], phase.slicer[..., SLAB]
    millimetres = np.moveaxis(np.indices(phase.shape), 0, -1) * phase.header.get_zooms()
    angles = np.angle(np.exp(1j * (phase.get_fdata() * np.pi / 4096 + millimetres @ RAMP + 1)))
    image.to_filename(folder / "scan.nii")
    nibabel.Nifti1Image(angles, phase.affine).to_filename(folder / "scan_ph.nii")
    sidecar = json.loads((bottle / "scan_ph.json").read_text()) | {"MRAcquisitionType": "2D"}
    (folder / "scan_ph.json").write_text(json.dumps(sidecar))
    return folder / "scan_ph.nii"


def scored(bottle: Path, given: str) -> Row:
    """Errors of the liquids' medians in percent, the bath's first."""
    is_slab = given.startswith("slab")
    truth = np.load(bottle / "truth.npz")
    phase = slab_of(bottle) if is_slab else bottle / "scan_ph.nii.gz"
    scan = pifon.load(phase=phase, magnitude=bottle / "b1map.nii.gz" if "map" in given else None)
    maps = quietly(scan, "auto", *GIVEN[given])
    window = SLAB if is_slab else slice(None)
    liquid = truth["liquid"][..., window]
    true = truth["conductivity"][..., window].astype(float)
    found = np.nan_to_num(maps.conductivity)
    parts = [liquid == n for n in range(1, 6)]
    ratios = (np.median(found[part]) / np.median(true[part]) for part in parts)
    within = np.abs(found - true) <= 2 * maps.conductivity_sd
    return {
        "bottle": bottle.name,
        "given": given,
        "NRMSE": nrmse(found[liquid > 0], true[liquid > 0]),
        "liquids": " ".join(f"{100 * ratio - 100:+.0f}" for ratio in ratios),
        "bath's εr": maps.compartments[0].get("permittivity"),
        "covered": round(100 * min(within[part].mean() for part in parts)),
        "warnings": " ".join(maps.warning_codes),
    }


if __name__ == "__main__":
    bottles = [TEST_DATA / "saline-3t", *map(Path, sys.argv[1:])]
    publish("saline", in_parallel(scored, [(each, given) for each in bottles for given in GIVEN]))
