"""Accuracy, time and memory of whole runs: the Mie cylinder, and a third party's phantom."""

import numpy as np
from harness import OUTPUTS, TEST_DATA, TEST_DATA_GEOMETRY, publish, reconstruct, train

from pifon.io.result import read_result
from pifon.report.metrics import pnae

SEEDS = (11, 12, 13)  # the defaults were chosen on seeds 0 to 3
FOLDER = OUTPUTS / "main_job"


def mie(variant: str, seed: int) -> dict[str, object]:
    figures = train(
        FOLDER / f"{variant}-{seed}", "phantom=mie", f"variant={variant}", f"seed={seed}"
    )
    return {"case": f"Mie, {variant}", "seed": seed, **figures}


def homogeneous(seed: int) -> dict[str, object]:
    scan, folder = TEST_DATA / "homogeneous-phantom-15t.h5", FOLDER / f"homogeneous-{seed}"
    cost = reconstruct(
        folder,
        *("--magnitude", f"{scan}:/tx_sens", "--phase", f"{scan}:/tx_phase"),
        *("--phase-kind", "transmit", *TEST_DATA_GEOMETRY, "--seed", seed, "noise.snr=100"),
    )
    maps = read_result(folder).maps.arrays()
    errors = {
        name: pnae(maps[name][maps["mask"]], np.array(true))
        for name, true in (("permittivity", 80.0), ("conductivity", 0.5))
    }
    return {"case": "homogeneous, auto", "seed": seed, **errors, **cost}


if __name__ == "__main__":
    rows = [mie(variant, seed) for variant in ("generalized", "simplified") for seed in SEEDS]
    if TEST_DATA.is_dir():
        rows += [homogeneous(seed) for seed in SEEDS]
    else:
        print(f"Left out the homogeneous phantom: there is no {TEST_DATA}.")
    publish("main_job", rows)
