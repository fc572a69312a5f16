"""Whether more data ever harm: `python experiments/robustness.py [FOLDER ...]`.

Four anatomies of the third-party data, and any further heads that are laid out like `patient-3t`,
are each mapped from the phase, the image and the mask. Then each optional input is added in turn,
and last of all pulsing CSF. Run this after any change to the fit.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from harness import TEST_DATA, Row, publish
from heads import in_parallel, quietly
from scipy import ndimage

import pifon
from pifon.report.metrics import nrmse

# By head: the phase, the mask, the truth, and each optional input that it has.
HEADS = {
    "head-3t": ("bssfp_ph", "mask", "truth.npz", "labels t1 b1map"),
    "helmet-3t": ("body_coil_ph", "mask", "truth.npz", "synthseg b1map"),
    "healthy-15t": ("scan1_ph", "mask", "truth.npz", "aseg t1"),
    "patient-3t": ("fieldmap/scan*_ph", "fieldmap/mask", "fieldmap/truth.npz", "aseg t1"),
}
FURTHER = "fieldmap/scan*_ph", "fieldmap/mask", "fieldmap/truth.npz", "aseg t1 b1map"
OPTIONS = dict.fromkeys(["labels", "synthseg", "aseg"], "labels")
OPTIONS |= {"t1": "reference", "b1map": "magnitude"}
FLOW, FLOW_LENGTH = 0.1, 0.005  # rad of transceive phase; m over which it is alike


def with_flow(scan: pifon.Measurement, truth: Row) -> pifon.Measurement:
    """Add a smooth random phase to the larger spaces of CSF."""
    conductivity = truth["conductivity"].astype(float)
    grey, fluid = np.quantile(conductivity[scan.mask], [0.4, 0.99])
    share = ((conductivity - grey) / (fluid - grey)).clip(0, 1)
    if "region" in truth:  # a tumour's core conducts like CSF, and does not flow
        share *= ~ndimage.binary_dilation(np.isin(truth["region"], (2, 3)), iterations=2)
    share *= ndimage.gaussian_filter(share, 0.002 / scan.grid.spacing) > 0.6
    noise = np.random.default_rng(5).normal(size=share.shape)
    flow = ndimage.gaussian_filter(noise, FLOW_LENGTH / scan.grid.spacing)
    return replace(scan, phase=scan.phase + FLOW / 2 * share * flow / flow.std())


def scored(folder: Path, given: list[str]) -> Row:
    phase, mask, truth_file, _ = HEADS.get(folder.name, FURTHER)
    truth = np.load(folder / truth_file)
    true, where = truth["conductivity"].astype(float), truth["scored"]
    files = {OPTIONS[name]: folder / f"{name}.nii.gz" for name in given if name != "flow"}
    phases = sorted(folder.glob(f"{phase}.nii.gz"))
    scan = pifon.load(phase=phases, mask=folder / f"{mask}.nii.gz", **files)
    maps = quietly(with_flow(scan, truth) if "flow" in given else scan, "solved")
    within = np.abs(maps.conductivity - true) <= 2 * maps.conductivity_sd
    return {
        "head": folder.name,
        "added": OPTIONS.get(given[-1], "flow") if given else "",
        "NRMSE": nrmse(np.nan_to_num(maps.conductivity[where]), true[where]),
        "covered": min(float(within[where & (truth["tissue"] == n)].mean()) for n in (1, 2, 3)),
        "highest σ": float(np.nanmax(maps.conductivity)),
        "warnings": " ".join(maps.warning_codes),
    }


def summary(rows: list[Row]) -> list[Row]:
    """For each input, the change of the NRMSE that adding it makes."""
    found = []
    for added in ("labels", "reference", "magnitude", "flow"):
        places = [n for n, row in enumerate(rows) if row["added"] == added]
        changes = [rows[n]["NRMSE"] - rows[n - 1]["NRMSE"] for n in places]
        row: Row = {"added": added, "heads": len(places), "median change": np.median(changes)}
        row |= {
            "worst change": max(changes),
            "worst head": rows[places[np.argmax(changes)]]["head"],
        }
        found.append(row | {"least covered": min(rows[n]["covered"] for n in places)})
    return found


if __name__ == "__main__":
    jobs = []
    for folder in [*(TEST_DATA / name for name in HEADS), *map(Path, sys.argv[1:])]:
        names = HEADS.get(folder.name, FURTHER)[-1].split()
        inputs = [*(name for name in names if (folder / f"{name}.nii.gz").exists()), "flow"]
        jobs += [(folder, inputs[:count]) for count in range(len(inputs) + 1)]
    results = in_parallel(scored, jobs)
    publish("robustness-runs", results)
    publish("robustness", summary(results))
