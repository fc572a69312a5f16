"""The solved variant's speed: beside release 0.3, at 1 mm, and beside the memory's bandwidth."""

import os
import shutil
import subprocess
import sys

import fine_head
import numpy as np
from harness import OUTPUTS, ROOT, best_of, reconstruct, release_source, timed
from heads import HEAD, Row
from protocols import BRAIN, PATIENT, files_of

from pifon.field.equation import Equation
from pifon.field.lattice import Lattice
from pifon.field.stencil import residual

RELEASE = "c20c634"
REPEATS = 2  # of which the faster counts
FOLDER = OUTPUTS / "bench"
BYTES = 80  # that the stencil moves for a voxel: seven coefficients, the field, right and out


def options_of(files: dict[str, object]) -> list[object]:
    return [word for option, paths in files.items() for word in (f"--{option}", *np.ravel(paths))]


def solved() -> list[Row]:
    """Whole processes, each beside the release's: `patient-3t/plain`, and the measured brain."""

    def released(*words: object) -> Row:
        shutil.rmtree(FOLDER / "release", ignore_errors=True)
        command = ["-m", "pifon", "reconstruct", *words, "--out", FOLDER / "release"]
        return timed(command, PYTHONPATH=str(release_source(RELEASE)))

    measured = {"phase": sorted(BRAIN.glob("gre_e?_ph.nii.gz")), "mask": BRAIN / "t1_mask.nii.gz"}
    scans = {
        "plain": options_of(files_of(PATIENT, "plain", "t1", "aseg")),
        "measured": options_of(measured | {"reference": BRAIN / "t1.nii.gz"}),
    }
    brief = [*scans["measured"], "variant.iterations=1"]
    released(*brief)  # each compiles
    reconstruct(FOLDER / "measured", *brief)
    rows = []
    for name, words in scans.items():
        pairs = [(released(*words), reconstruct(FOLDER / name, *words)) for _ in range(REPEATS)]
        for code, costs in zip((RELEASE, "now"), zip(*pairs, strict=True), strict=True):
            rows.append({"scan": name, "code": code} | min(costs, key=lambda c: c["seconds"]))
    return rows


def reading() -> list[Row]:
    """Time `pifon.load` on the measured brain beside the release's, as the best of four calls."""
    echoes = sorted(map(str, BRAIN.glob("gre_e?_ph.nii.gz")))
    mask = str(BRAIN / "t1_mask.nii.gz")
    sources = {RELEASE: release_source(RELEASE), "now": ROOT / "src"}
    rows = []
    for form, phase in {"NIfTI": echoes, "DICOM": str(BRAIN / "dicom")}.items():
        call = f"lambda: pifon.load(phase={phase!r}, mask={mask!r})"
        script = f"import pifon, timeit; print(min(timeit.repeat({call}, number=1, repeat=4)))"
        for code, source in sources.items():
            environment = os.environ | {"PYTHONPATH": str(source)}
            seconds = subprocess.check_output([sys.executable, "-c", script], env=environment)
            rows.append({"files": form, "code": code, "seconds": float(seconds)})
    return rows


def fine() -> list[Row]:
    """`head-3t` at 1 mm, with its labels and B1+ map."""
    guides = ["--labels", HEAD / "labels.nii.gz", "--magnitude", HEAD / "b1map.nii.gz"]
    cost = reconstruct(FOLDER / "1mm", *fine_head.acquire(FOLDER / "1mm-scan"), *guides)
    return [cost | fine_head.error_of(FOLDER / "1mm")]


def stencil() -> list[Row]:
    """On a ball of 2 million voxels, beside adding two arrays that fit in no cache. One core."""
    ball = np.linalg.norm(np.indices((160, 160, 160)) - 79.5, axis=0) < 78
    lattice = Lattice(ball, np.full(3, 0.001))
    equation = Equation.of(lattice, np.eye(3)[2], 128e6)
    matrix, right = equation.assemble(np.full(lattice.size, 60 - 80j, np.complex64))
    field, out = np.ones((2, lattice.size), np.complex64)
    ours = BYTES * lattice.inner.sum() / best_of(20, lambda: residual(matrix, field, right, out))
    one, other = np.ones((2, 2**26), np.float32)
    memory = 3 * one.nbytes / best_of(10, lambda: np.add(one, other, out=one))
    return [{"stencil GB/s": ours / 1e9, "memory GB/s": memory / 1e9, "share": ours / memory}]
