"""Random bodies: `python experiments/benchmark.py tuning|reported [key=value ...]`, or `releases`.

Each is a Hydra sweep of `phantom=random`, which takes any override, logger and launcher. It ranks
the values of the keys that are swept, such as variant=generalized,solved. Tune on `tuning` alone.
"""

import subprocess
import sys
from collections import defaultdict

import h5py
import numpy as np
from harness import OUTPUTS, Row, publish, release_source, timed
from joblib import Parallel, delayed

from pifon.io.result import read_result
from pifon.report.metrics import score
from pifon.run.cases import make_case
from pifon.run.config import compose
from pifon.simulate.random_body import FAMILIES, family_of
from pifon.sweep.records import folder_name, job_name
from pifon.sweep.summary import collect

SEEDS = {"tuning": range(20), "reported": range(100, 115)}
RELEASES = "c7335ae", "3f44be2"
FOLDER = OUTPUTS / "benchmark"
Errors = dict[int, tuple[float, float]]  # by seed, the PNAE of εr and of σ


def sweep(seeds: str, overrides: list[str]) -> dict[str, Errors]:
    folder = FOLDER / folder_name({seeds: " ".join(overrides)})
    command = [sys.executable, "-m", "pifon.train", "-m", "phantom=random", "overwrite=true"]
    command += [f"phantom.seed={','.join(map(str, SEEDS[seeds]))}", f"output_dir='{folder}'"]
    if not any(word.startswith("hydra/launcher=") for word in overrides):
        command.append("hydra/launcher=local")
    subprocess.run([*command, *overrides], check=True)
    found: dict[str, Errors] = defaultdict(dict)
    for job in collect(folder):
        name = job_name({key: value for key, value in job.varied.items() if key != "phantom.seed"})
        errors = job.figures["pnae_permittivity"], job.figures["pnae_conductivity"]
        found[name][int(job.varied["phantom.seed"])] = errors
    return found


def of_release(release: str, seed: int) -> tuple[float, float]:
    """Its `auto`, on the same scan as a user's files."""
    scan, truth = make_case(compose(["phantom=random", f"phantom.seed={seed}"]))
    (folder := FOLDER / release / str(seed)).mkdir(parents=True, exist_ok=True)
    with h5py.File(path := folder / "scan.h5", "w") as file:
        file.update(b1=scan.signal, mask=scan.mask)
    words = ["--b1", f"{path}:/b1", "--mask", f"{path}:/mask", "--axes", "xyz", "--overwrite"]
    words += ["--voxel-size", 1e3 * scan.grid.spacing[0], "--frequency", scan.frequency]
    source = str(release_source(release))
    timed(["-m", "pifon", "reconstruct", *words, "--out", folder], PYTHONPATH=source)
    errors = score(read_result(folder).maps, truth)["pnae"]
    return errors["permittivity"], errors["conductivity"]


def releases() -> dict[str, Errors]:
    found = {}
    for release in RELEASES:
        release_source(release)
        errors = Parallel(n_jobs=-1)(delayed(of_release)(release, s) for s in SEEDS["reported"])
        found[release] = dict(zip(SEEDS["reported"], errors, strict=True))
    return found


def ranked(found: dict[str, Errors]) -> list[Row]:
    """Medians of the PNAE of εr / σ, and the bodies on which each is within 15 % of the best."""

    def median(errors: list[tuple[float, float]]) -> str:
        return "{:.2f} / {:.2f}".format(*np.median(errors, 0))

    rows = []
    for name, errors in sorted(found.items(), key=lambda item: np.median(list(item[1].values()))):
        row: Row = {"run": name, "all": median(list(errors.values()))}
        for family in FAMILIES:
            row[family] = median([each for s, each in errors.items() if family_of(s) == family])
        best = {seed: min(sum(other[seed]) for other in found.values()) for seed in errors}
        rows.append(row | {"near the best": sum(sum(errors[s]) < 1.15 * best[s] for s in errors)})
    return rows


if __name__ == "__main__":
    study, *overrides = sys.argv[1:]
    results = releases() if study == "releases" else sweep(study, overrides)
    publish(f"benchmark-{study}", ranked(results))
