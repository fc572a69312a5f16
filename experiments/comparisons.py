"""The intervals of comparisons: `python experiments/comparisons.py STUDY [FOLDER ...]`.

`sides` outlines balls in healthy heads, and the patient's own regions. `visits` compares repeated
scans, and the measured brain with and without an added lesion. Further heads are laid out like
`healthy-15t` or `patient-3t`. Results are kept, so delete outputs/comparisons after a change.
"""

import io
import sys
from contextlib import redirect_stdout
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
from harness import OUTPUTS, TEST_DATA, Row, publish
from heads import in_parallel
from protocols import BRAIN, PATIENT, brain, files_of, with_lesion
from repeatability import scan_of
from scipy import ndimage

import pifon
from pifon.analysis.change import change_between
from pifon.analysis.tables import parts_of

BALLS, APART = 10, 0.03  # m between them
LESION = 0.024, 0.5  # m across, and S/m


def kept(name: str, scan: pifon.Measurement) -> pifon.Maps:
    with redirect_stdout(io.StringIO()):
        return pifon.reconstruct(scan, out=OUTPUTS / "comparisons" / name)


def distances(scan: pifon.Measurement, centre: tuple[int, ...]) -> np.ndarray:
    indices = np.moveaxis(np.indices(scan.mask.shape), 0, -1)
    return np.linalg.norm((indices - centre) * scan.grid.spacing, axis=-1)


def _with_balls(head: Path) -> pifon.Maps:
    """Outline balls of 12 to 24 mm at random places, at least 12 mm deep in the body."""
    scan = brain("T1, its mask") if head == BRAIN else scan_of(head, "mask", 0)[0]
    free = ndimage.distance_transform_edt(scan.mask, scan.grid.spacing) > 0.012
    rng, regions = np.random.default_rng(0), np.zeros(scan.mask.shape, int)
    for number in range(1, 1 + BALLS):
        away = distances(scan, tuple(rng.choice(np.argwhere(free))))
        regions[away < rng.uniform(0.006, 0.012)] = number
        free &= away > APART
    return kept(f"{head.name}-balls", replace(scan, regions=regions))


def _patient(head: Path) -> pifon.Maps:
    return kept(head.name, pifon.load(**files_of(head, "plain", "t1", "aseg", "regions")))


def _of_head(head: Path) -> Row:
    if not (head / "regions.nii.gz").exists():
        rows = [row for row in _with_balls(head).region_values if np.isfinite(row["ratio"])]
        return {
            "head": head.name,
            "regions with another side": len(rows),
            "hold 1": sum(row["ratio_low"] < 1 < row["ratio_high"] for row in rows),
            "median half-width": float(np.median([r["ratio_high"] - r["ratio"] for r in rows])),
        }
    (row,) = (row for row in _patient(head).region_values if row["region"] == 7)
    truth = np.load(head / "plain/truth.npz")
    raised, other = (
        truth["conductivity"][truth["region"] == n].astype(float).mean() for n in (7, 8)
    )
    ratios = {key: row[key] for key in ("ratio", "ratio_low", "ratio_high")}
    return {"head": head.name, "true ratio": raised / other} | ratios


def sides(*folders: str) -> list[Row]:
    heads = [PATIENT, TEST_DATA / "healthy-15t", BRAIN, *map(Path, folders)]
    return in_parallel(_of_head, [(head,) for head in heads])


def _visit(head: Path, number: int) -> pifon.Maps:
    if head != BRAIN:
        return kept(f"{head.name}-{number}", scan_of(head, "noise", number)[0])
    scan = brain("T1, its mask")
    depth = ndimage.gaussian_filter(1.0 * (np.load(BRAIN / "regions.npz")["tissue"] == 1), 2)
    centre = np.unravel_index(depth.argmax(), depth.shape)
    outlined = replace(scan, regions=1 * (distances(scan, centre) < LESION[0] / 2))
    scans = scan, outlined, with_lesion(outlined, centre, *LESION, around=0.46)
    return kept(f"{head.name}-{number}", scans[number])


def visits(*folders: str) -> list[Row]:
    heads = [TEST_DATA / "healthy-15t", *map(Path, folders), BRAIN]
    results = in_parallel(_visit, [(head, n) for head in heads for n in range(3)])
    rows = []
    for count, head in enumerate(heads):
        for (i, first), (j, second) in combinations(enumerate(results[3 * count :][:3], 1), 2):
            changes = change_between(first, second).rows
            tissues = [each for each in changes if each["kind"] == "tissue"]
            row = {"head": head.name, "scans": f"{i} to {j}", "tissues": len(tissues)}
            row["hold 0"] = sum(each["low"] < 0 < each["high"] for each in tissues)
            widths = {each["name"]: each["high"] - each["change"] for each in tissues}
            for part in parts_of(first):
                if part.kind == "tissue" and part.number in (2, 3):
                    title = f"{'white' if part.number == 2 else 'grey'}: width over the value's"
                    row[title] = widths[part.name] / (1.96 * part.value()[1])
            for each in changes[len(tissues) :]:
                row |= {key: each[key] for key in ("outlined_in", "change", "low", "high")}
            rows.append(row)
    return rows


if __name__ == "__main__":
    study, *folders = sys.argv[1:]
    publish(f"comparisons-{study}", {"sides": sides, "visits": visits}[study](*folders))
