"""The body: `python experiments/body.py STUDY [FOLDER ...]`.

`accuracy` takes further folders that are laid out like `pelvis-3t`. `cost` needs a quiet machine.
"""

import sys
from pathlib import Path

import numpy as np
from bench_solved import options_of
from harness import OUTPUTS, TEST_DATA, Row, publish, reconstruct
from heads import in_parallel, quietly
from protocols import PATIENT, files_of

import pifon
from pifon.io.exports import write_nifti
from pifon.report.metrics import nrmse

PELVIS, FOLDER = TEST_DATA / "pelvis-3t", OUTPUTS / "body"
ORGANS = "muscle", "urine", "liver", "kidney", "spleen", "prostate", "tumour", "fat"
FEWEST_PURE = 60  # voxels, for an organ to be scored


def scores(maps: pifon.Maps, truth_file: Path) -> Row:
    """Give the errors in percent, but that of fat in S/m."""
    truth = np.load(truth_file)
    found, true = np.nan_to_num(maps.conductivity), truth["conductivity"].astype(float)
    scored, names = truth["scored"], truth["names"].tolist()
    organs = {name: scored & (truth["organ"] == names.index(name)) for name in ORGANS}
    organs = {name: where for name, where in organs.items() if where.sum() >= FEWEST_PURE}
    row: Row = {"NRMSE": nrmse(found[scored], true[scored])}
    for name, where in organs.items():
        error = float(np.median(found[where]) - np.median(true[where]))
        row[name] = (
            round(error, 3) if name == "fat" else round(100 * error / np.median(true[where]))
        )
    if maps.permittivity is not None:
        both = maps.permittivity, truth["permittivity"].astype(float)
        row["εr"] = round(100 * np.divide(*(np.median(e[organs["muscle"]]) for e in both)) - 100)
    within = np.abs(found - true) <= 2 * maps.conductivity_sd
    row["covered"] = round(100 * min(within[where].mean() for where in organs.values()))
    return row | {"warnings": " ".join(maps.warning_codes)}


def dixon_files(body: Path) -> dict[str, object]:
    guides = {"mask": body / "mask.nii.gz", "labels": body / "organs.nii.gz"}
    return {"phase": sorted(body.glob("dixon_e?_ph.nii.gz"))} | guides


def _mapped(body: Path, scan: str) -> Row:
    files, own = dixon_files(body), FOLDER / body.name
    if scan != "Dixon":
        files["phase"] = body / "se_ph.nii.gz"
        files["fat_fraction"] = own / "fat_fraction.nii.gz" if "fat" in scan else None
        files["magnitude"] = body / "b1map.nii.gz" if "B1+" in scan else None
    maps = quietly(pifon.load(**files))
    if scan == "Dixon":
        write_nifti(own, maps)
    return {"body": body.name, "scan": scan} | scores(maps, body / "truth.npz")


def accuracy(*folders: str) -> list[Row]:
    bodies = [PELVIS, *map(Path, folders)]
    rows = in_parallel(_mapped, [(body, "Dixon") for body in bodies])
    scans = "spin echo, fat", "spin echo, fat, B1+", "spin echo"
    return rows + in_parallel(_mapped, [(body, scan) for scan in scans for body in bodies])


def cost() -> list[Row]:
    scans = {"pelvis, Dixon": dixon_files(PELVIS), "head": files_of(PATIENT, "plain", "t1", "aseg")}
    return [
        {"scan": name} | reconstruct(FOLDER / "result", *options_of(files))
        for name, files in scans.items()
    ]


if __name__ == "__main__":
    study, *folders = sys.argv[1:]
    publish(f"body-{study}", {"accuracy": accuracy, "cost": cost}[study](*folders))
