"""Clinical protocols and a measured brain: `python experiments/protocols.py STUDY [FOLDER ...]`.

`measured` and `patient` use the third-party data. `others` takes folders of further simulated
heads, which are laid out like `patient-3t`. The first must have every protocol.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from cmcrameri import cm
from harness import OUTPUTS, TEST_DATA, publish
from heads import Row, in_parallel, quietly
from matplotlib.figure import Figure
from scipy import ndimage

import pifon
from pifon.physics.medium import MU0, angular
from pifon.report.metrics import nrmse

BRAIN, PATIENT = TEST_DATA / "philips-brain", TEST_DATA / "patient-3t"
PROTOCOLS = "plain", "fieldmap", "filtered", "zerofilled", "thick"
TISSUES = ("white", "grey", "CSF")
LESIONS = ("oedema", "rim", "core", "twin", "decoy", "hidden")
FEWEST_PURE = 30  # voxels, for a label to have a true value
GIVEN = {
    "T1, its mask": {"reference": "t1", "mask": "t1_mask"},
    "T1, a tight mask": {"reference": "t1", "mask": "t1_tight_mask"},
    "the same, rough labels": {
        "reference": "t1",
        "mask": "t1_tight_mask",
        "labels": "t1_rough_labels",
    },
    "T1": {"reference": "t1"},
    "the DICOM file alone": {},
}


def files_of(head: Path, protocol: str, *guides: str) -> dict[str, object]:
    options = {"t1": "reference", "aseg": "labels", "regions": "regions"}
    files: dict[str, object] = {options[guide]: head / f"{guide}.nii.gz" for guide in guides}
    phases = sorted((head / protocol).glob("scan*_ph.nii.gz"))
    files |= {"phase_increments": [0, 90, 180, 270]} if protocol == "cycled" else {}
    return files | {"phase": phases, "mask": head / protocol / "mask.nii.gz"}


def simulated(head: Path, protocol: str, *guides: str) -> Row:
    maps = quietly(pifon.load(**files_of(head, protocol, *guides)))
    row: Row = {"head": head.name, "protocol": protocol, "given": " ".join(guides)}
    return row | scores(maps, head / protocol / "truth.npz")


def scores(maps: pifon.Maps, truth_file: Path) -> Row:
    """Give a head's errors and coverage, in percent."""
    truth = np.load(truth_file)
    found = np.nan_to_num(maps.conductivity)
    true = truth["conductivity"].astype(float)
    scored = truth["scored"]
    parts = [scored & (truth["tissue"] == n) for n in (1, 2, 3)]
    outlines = [scored & (truth["region"] == n) for n in range(1, 9)]
    row: Row = {"NRMSE": nrmse(found[scored], true[scored])}
    for name, where in zip(TISSUES, parts, strict=True):
        row[name] = round(100 * float(np.median(found[where]) / np.median(true[where]) - 1))
    row["false"] = 100 * float(np.mean(np.abs(found - true)[parts[0]] > 0.25))
    if outlines[-1].any():
        for name, where in zip(LESIONS, outlines, strict=False):
            row[name] = round(100 * float(found[where].mean() / true[where].mean() - 1))
        ratios = [each[outlines[6]].mean() / each[outlines[7]].mean() for each in (found, true)]
        row["asymmetry"] = float(ratios[0] - ratios[1])
        parts.append(np.any(outlines[:6], 0))
    within = np.abs(found - true) <= 2 * maps.conductivity_sd
    row["covered"] = round(100 * min(within[where].mean() for where in parts))
    row["width"] = float(
        np.linalg.norm(maps.conductivity_sd[scored]) / np.linalg.norm((found - true)[scored])
    )

    pure = scored & (truth["tissue"] > 0)
    values = [(r, true[pure & (maps.labels == r["label"])], np.median) for r in maps.tissues]
    values += [(r, true[outlines[r["region"] - 1]], np.mean) for r in maps.region_values]
    held = [
        each["conductivity_low"] < centre(voxels) < each["conductivity_high"]
        for each, voxels, centre in values
        if len(voxels) >= FEWEST_PURE
    ]
    row |= {"intervals": len(held), "held": int(sum(held)), "departures": len(maps.departures)}
    return row | {"warnings": " ".join(maps.warning_codes)}


def patient() -> list[Row]:
    jobs = [(PATIENT, protocol, "t1", "aseg") for protocol in (*PROTOCOLS, "cycled", "array")]
    jobs.append((PATIENT, "plain", "t1", "aseg", "regions"))
    return in_parallel(simulated, jobs)


def others(*folders: str) -> list[Row]:
    jobs = [(Path(folder), "plain", "t1", "aseg") for folder in folders]
    jobs += [(Path(folders[0]), protocol, "t1", "aseg") for protocol in PROTOCOLS[1:]]
    jobs.append((Path(folders[0]), "plain", "t1", "aseg", "regions"))
    return in_parallel(simulated, jobs)


def brain(given: str) -> pifon.Measurement:
    files = {option: BRAIN / f"{name}.nii.gz" for option, name in GIVEN[given].items()}
    return pifon.load(
        phase=sorted(BRAIN.glob("gre_e?_ph.nii.gz")) if files else BRAIN / "dicom", **files
    )


def _of_brain(given: str) -> tuple[Row, np.ndarray]:
    maps = quietly(brain(given))
    regions = np.load(BRAIN / "regions.npz")
    found = np.nan_to_num(maps.conductivity)
    tissue = regions["tissue"]
    row: Row = {"given": given}
    row |= {name: float(np.median(found[tissue == n])) for n, name in enumerate(TISSUES, 1)}
    total, share = (
        ndimage.gaussian_filter(v * (tissue == 1), 1)[tissue == 1] for v in (found, 1.0)
    )
    row["roughness"] = float(np.abs(found[tissue == 1] - total / share).mean())
    row["Dice"] = float(
        2 * (maps.mask & regions["brain"]).sum() / (maps.mask.sum() + regions["brain"].sum())
    )
    row |= {"departures": len(maps.departures), "warnings": len(maps.warnings)}
    return row, maps.grid.to_xyz(maps.conductivity)


def with_lesion(
    scan: pifon.Measurement, centre: tuple[int, ...], diameter: float, added: float, around: float
) -> pifon.Measurement:
    """Add the phase of a ball that has `added` S/m more than the `around` S/m of its surroundings.

    That solves ∇·(∇φ/σ) = ωμ0 in a uniform field: more curvature inside the ball, and the dipole by
    which it bends the currents. `centre` is a voxel, and `diameter` is in m.
    """
    offsets = (np.moveaxis(np.indices(scan.mask.shape), 0, -1) - centre) * scan.grid.spacing
    r, radius = np.linalg.norm(offsets, axis=-1).clip(1e-6), diameter / 2
    smooth = ndimage.gaussian_filter(np.nan_to_num(scan.phase), 1.5)
    slope = np.array([each[centre] for each in np.gradient(smooth, *scan.grid.spacing)])
    dipole = offsets @ slope * added / (2 * added + 3 * around) * np.minimum(radius / r, 1) ** 3
    source = np.minimum(r**2 - radius**2, 0) / 6
    return replace(scan, phase=scan.phase + dipole + angular(scan.frequency) * MU0 * added * source)


def measured() -> list[Row]:
    results = in_parallel(_of_brain, [(given,) for given in GIVEN])
    volume = results[3][1]
    volume = volume[ndimage.find_objects(np.uint8(np.isfinite(volume)))[0]]
    figure = Figure((10, 2.9), dpi=90, layout="constrained")
    for axes, height in zip(figure.subplots(1, 4), (0.45, 0.55, 0.65, 0.78), strict=True):
        plane = volume[..., round(height * volume.shape[2])].T
        image = axes.imshow(plane, cm.lipari, vmin=0, vmax=2.0, origin="lower")
        axes.set_axis_off()
    figure.colorbar(image, label="σ (S/m)")
    OUTPUTS.mkdir(exist_ok=True)
    figure.savefig(OUTPUTS / "measured.png")
    return [row for row, _ in results]


if __name__ == "__main__":
    study, *folders = sys.argv[1:]
    studies = {each.__name__: each for each in (measured, patient, others)}
    publish(f"protocols-{study}", studies[study](*folders))
