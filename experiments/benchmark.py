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
RINGS = {"tuning": range(8), "reported": range(100, 108)}  # seeds of phantom.family=rings
RELEASES = "c7335ae", "3f44be2", "c20c634"
FOLDER = OUTPUTS / "benchmark"
Errors = dict[tuple[str, int], tuple[float, float]]  # by family and seed, the PNAE of εr and of σ


def bodies(seeds: str) -> list[tuple[str, int]]:
    return [(family_of(s), s) for s in SEEDS[seeds]] + [("rings", s) for s in RINGS[seeds]]


def sweep(seeds: str, overrides: list[str]) -> dict[str, Errors]:
    found: dict[str, Errors] = defaultdict(dict)
    for family, numbers in (("null", SEEDS[seeds]), ("rings", RINGS[seeds])):
        folder = FOLDER / folder_name({f"{seeds}-{family}": " ".join(overrides)})
        command = [sys.executable, "-m", "pifon.train", "-m", "phantom=random", "overwrite=true"]
        command += [f"phantom.family={family}", f"phantom.seed={','.join(map(str, numbers))}"]
        if not any(word.startswith("hydra/launcher=") for word in overrides):
            command.append("hydra/launcher=local")
        subprocess.run([*command, f"output_dir='{folder}'", *overrides], check=True)
        for job in collect(folder):
            varied = dict(job.varied)
            seed = int(varied.pop("phantom.seed"))
            errors = job.figures["pnae_permittivity"], job.figures["pnae_conductivity"]
            found[job_name(varied)][family_of(seed) if family == "null" else family, seed] = errors
    return found


def of_release(release: str, family: str, seed: int) -> tuple[float, float]:
    """Its `auto`, on the same scan as a user's files."""
    which = [f"phantom.seed={seed}", f"phantom.family={'rings' if family == 'rings' else 'null'}"]
    scan, truth = make_case(compose(["phantom=random", *which]))
    (folder := FOLDER / release / f"{family}-{seed}").mkdir(parents=True, exist_ok=True)
    with h5py.File(path := folder / "scan.h5", "w") as file:
        file.update(b1=scan.signal, mask=scan.mask)
    words = ["--b1", f"{path}:/b1", "--mask", f"{path}:/mask", "--axes", "xyz", "--overwrite"]
    words += ["--voxel-size", 1e3 * scan.grid.spacing[0], "--frequency", scan.frequency]
    source = str(release_source(release))
    timed(["-m", "pifon", "reconstruct", *words, "--out", folder], PYTHONPATH=source)
    errors = score(read_result(folder).maps, truth)["pnae"]
    return errors["permittivity"], errors["conductivity"]


def releases(commits: list[str]) -> dict[str, Errors]:
    found = {}
    for release in commits or RELEASES:
        release_source(release)
        errors = Parallel(n_jobs=-1)(delayed(of_release)(release, *b) for b in bodies("reported"))
        found[release] = dict(zip(bodies("reported"), errors, strict=True))
    return found


def ranked(found: dict[str, Errors]) -> list[Row]:
    """Medians of the PNAE of εr / σ, and the bodies on which each is within 15 % of the best."""

    def median(errors: list[tuple[float, float]]) -> str:
        return "{:.2f} / {:.2f}".format(*np.median(errors, 0))

    rows = []
    for name, errors in sorted(found.items(), key=lambda item: np.median(list(item[1].values()))):
        row: Row = {"run": name, "all": median(list(errors.values()))}
        for family in (*FAMILIES, "rings"):
            row[family] = median([each for body, each in errors.items() if body[0] == family])
        rings = [each for body, each in errors.items() if body[0] == "rings"]
        row["worst rings"] = "{:.2f} / {:.2f}".format(*np.max(rings, 0))
        best = {body: min(sum(other[body]) for other in found.values()) for body in errors}
        rows.append(row | {"near the best": sum(sum(errors[s]) < 1.15 * best[s] for s in errors)})
    return rows


if __name__ == "__main__":
    study, *overrides = sys.argv[1:]
    results = releases(overrides) if study == "releases" else sweep(study, overrides)
    publish(f"benchmark-{study}", ranked(results))
