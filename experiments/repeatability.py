"""Whether one head gives one answer: `python experiments/repeatability.py STUDY [FOLDER ...]`.

`heads` maps healthy heads again with other noise, ramps and masks. It takes `healthy-15t`, and any
further heads that are laid out like that or like `patient-3t`. `lesions` adds lesions of graded
contrast to the measured brain, and checks what the report says may be missed.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from harness import TEST_DATA, Row, publish
from heads import in_parallel, quietly
from nibabel.affines import apply_affine
from protocols import BRAIN, TISSUES, brain, files_of, with_lesion
from scipy import ndimage

import pifon
from pifon.preprocess.estimates.local_fits import estimate
from pifon.preprocess.tools.noise import voxel_weights

STEEPEST = 7.5  # rad/m, of half the transceive phase
CONTRASTS = {10: (0.6, 1.2, 1.8), 20: (0.24, 0.48, 0.72)}  # S/m, by the diameter in mm
PLACES, APART, NEAR = 4, 0.036, 0.006  # m between those places, and from one to its departure


def scan_of(head: Path, change: str, number: int) -> tuple[pifon.Measurement, np.ndarray]:
    """Give a head's scan with one thing changed, and its nearly pure tissues."""
    is_repeated = (head / "scan1_ph.nii.gz").exists()
    files = files_of(head, "" if is_repeated else "fieldmap", "t1", "aseg")
    if is_repeated:
        files["phase"] = head / f"scan{number + 1 if change == 'noise' else 1}_ph.nii.gz"
    scan, rng = pifon.load(**files), np.random.default_rng(number)
    truth = np.load(Path(files["mask"]).with_name("truth.npz"))
    if change == "ramp":
        direction = rng.normal(size=3)
        points = np.moveaxis(np.indices(scan.mask.shape), 0, -1) * scan.grid.spacing
        ramp = points @ (STEEPEST * direction / np.linalg.norm(direction))
        scan = replace(scan, phase=scan.phase + ramp)
    elif change == "noise" and not is_repeated:  # as much again as the scan has
        weights = voxel_weights(scan)
        spread = estimate(scan.in_xyz()).noise / np.sqrt(
            weights / np.median(weights[scan.mask]) + 0.01
        )
        scan = replace(scan, phase=scan.phase + rng.normal(0, spread))
    elif change == "mask":
        heights = np.indices(scan.mask.shape)[2]
        cut = scan.mask & (heights > np.quantile(heights[scan.mask], 0.1))
        scan = replace(scan, mask=[scan.mask, ndimage.binary_erosion(scan.mask), cut][number])
    # Every variation is scored on the same voxels, which all the masks have.
    heights = np.indices(scan.mask.shape)[2]
    common = truth["scored"] & (heights > np.quantile(heights[truth["scored"]], 0.2))
    return scan, truth["tissue"] * common


def _medians(head: Path, change: str, number: int) -> tuple[list[float], int]:
    scan, tissue = scan_of(head, change, number)
    maps = quietly(scan)
    return [np.nanmedian(maps.conductivity[tissue == n]) for n in (1, 2, 3)], len(maps.departures)


def heads(*folders: str) -> list[Row]:
    """Give each tissue's coefficient of variation in percent, over three scans."""
    rows = []
    for head in [TEST_DATA / "healthy-15t", *map(Path, folders)]:
        jobs = [("mask", 0), *((c, n) for c in ("noise", "ramp", "mask") for n in (1, 2))]
        first, *others = in_parallel(_medians, [(head, *job) for job in jobs])
        for n, change in enumerate(("noise", "ramp", "mask")):
            medians, departures = zip(first, *others[2 * n : 2 * n + 2], strict=True)
            variation = 100 * np.std(medians, 0, ddof=1) / np.mean(medians, 0)
            row = {"head": head.name, "over": change}
            row |= dict(zip(TISSUES, variation.tolist(), strict=True))
            rows.append(row | {"false departures": sum(departures)})
    return rows


def _places() -> list[tuple[int, ...]]:
    """The deepest white matter of the measured brain, in places that lie well apart."""
    depth = ndimage.gaussian_filter(1.0 * (np.load(BRAIN / "regions.npz")["tissue"] == 1), 2)
    indices, places = np.moveaxis(np.indices(depth.shape), 0, -1), []
    spacing = brain("T1, its mask").grid.spacing
    for _ in range(PLACES):
        places.append(np.unravel_index(depth.argmax(), depth.shape))
        depth *= np.linalg.norm((indices - places[-1]) * spacing, axis=-1) > APART
    return places


def _is_listed(place: tuple[int, ...], diameter: float, contrast: float, around: float) -> bool:
    scan = brain("T1, its mask")
    maps = quietly(with_lesion(scan, place, diameter, contrast, around))
    point = apply_affine(scan.grid.affine, place)
    listed = [[row[axis] / 1e3 for axis in "xyz"] for row in maps.departures]
    return any(np.linalg.norm(each - point) < max(NEAR, diameter / 2) for each in listed)


def lesions() -> list[Row]:
    healthy, places, rows = quietly(brain("T1, its mask")), _places(), []
    around = float(np.median([healthy.conductivity[place] for place in places]))
    print("The report says that it may miss", healthy.finding("may-be-missed"))
    for diameter, contrasts in CONTRASTS.items():
        for contrast in contrasts:
            jobs = [(place, diameter / 1e3, contrast, around) for place in places]
            listed = sum(in_parallel(_is_listed, jobs))
            rows.append({"mm": diameter, "S/m": contrast, "listed": listed, "of": len(jobs)})
    return rows


if __name__ == "__main__":
    study, *folders = sys.argv[1:]
    publish(f"repeatability-{study}", {"heads": heads, "lesions": lesions}[study](*folders))
