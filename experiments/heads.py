"""The solved-field variant on heads: `python experiments/heads.py [STUDY ...]`."""

import io
import sys
from collections.abc import Callable, Iterable
from contextlib import redirect_stdout, suppress
from dataclasses import replace
from typing import Any

import h5py
import numpy as np
from cmcrameri import cm
from harness import OUTPUTS, TEST_DATA, TEST_DATA_GEOMETRY, Row, publish, reconstruct
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from scipy import ndimage

import pifon
from pifon.data.case import Case
from pifon.data.image import Image
from pifon.io.result import read_result
from pifon.methods.registry import build_method
from pifon.methods.trial import misfit_ratio
from pifon.preprocess.anatomy.companions import with_anatomy
from pifon.preprocess.estimates.local_fits import roughness
from pifon.report.metrics import nrmse
from pifon.run.cases import make_case
from pifon.run.config import compose
from pifon.run.pipeline import task_for
from pifon.simulate.acquisition import BRIGHTNESS
from pifon.simulate.anatomy import draw_head

HEAD = TEST_DATA / "head-3t"
# Options of `pifon reconstruct`, with the names of that head's files.
SCANS = {
    "phase alone": "phase=bssfp_ph image=none mask=mask",
    "image": "phase=bssfp_ph mask=mask",
    "image, no mask": "phase=bssfp_ph",
    "image, T1": "phase=bssfp_ph mask=mask reference=t1_moved",
    "image, T1, labels, B1+ map": (
        "phase=bssfp_ph mask=mask reference=t1_moved labels=labels_moved magnitude=b1map"
    ),
    "ramp, labels": "phase=ramp_ph mask=mask labels=labels",
    "pulsing, labels": "phase=pulsing_ph mask=mask labels=labels",
}
SEQUENCES = {
    "2D spin echo, labels": "phase=se2d_ph mask=mask labels=labels",
    "four gradient echoes, labels": "phase=gre_e?_ph mask=mask labels=labels",
}
# By seed: the voxels' side in mm, the slices, and the frequency in MHz. Nothing was tuned on them.
HEADS = dict.fromkeys([2, 5, 12, 14, 15, 18, 19, 20], (4, 40, 128))
HEADS |= {1: (3, 54, 128), 3: (2.5, 64, 128), 4: (3.5, 46, 64), 6: (4, 40, 64)}
HEADS |= {11: (3, 54, 128), 13: (3.5, 46, 64), 16: (3.5, 46, 128), 17: (4, 40, 64)}
UNSEEN = 11, 12, 13
LESION = "phantom.lesion={diameter:26,centre:[-34,-18,0],permittivity:70,conductivity:1.0}"


def quietly(scan: pifon.Measurement, variant: str = "auto", *overrides: str) -> pifon.Maps:
    with redirect_stdout(io.StringIO()):
        return pifon.reconstruct(scan, variant, overrides=overrides)


def in_parallel(function: Callable[..., Any], jobs: Iterable[tuple[Any, ...]]) -> list[Any]:
    return Parallel(n_jobs=-1)(delayed(function)(*job) for job in jobs)


def files_of(scan: str) -> dict[str, list[str]]:
    pairs = (word.split("=") for word in scan.split())
    return {
        option: [name] if name == "none" else sorted(map(str, HEAD.glob(f"{name}.nii.gz")))
        for option, name in pairs
    }


def load(scan: str) -> pifon.Measurement:
    return pifon.load(**{option: paths[0] for option, paths in files_of(scan).items()})


def scores(conductivity: np.ndarray) -> Row:
    """On `head-3t`: the NRMSE, errors in percent, and the share of white matter that is far off."""
    truth = np.load(HEAD / "truth.npz")
    found = np.nan_to_num(conductivity)
    true, scored, lesion = truth["conductivity"], truth["scored"], truth["lesion"]
    row: Row = {"NRMSE": nrmse(found[scored], true[scored])}
    pure = {
        name: scored & (truth["tissue"] == n) for n, name in enumerate(("white", "grey", "CSF"), 1)
    }
    row |= {n: float(100 * np.median(found[w]) / np.median(true[w]) - 100) for n, w in pure.items()}
    row["lesion"] = float(100 * found[lesion].mean() / true[lesion].mean() - 100)
    return row | {"false lesions": float(np.mean(np.abs(found - true)[pure["white"]] > 0.25))}


def whole_runs(scans: dict[str, str]) -> list[Row]:
    """`pifon reconstruct`, with what it leaves."""
    return in_parallel(_whole_run, scans.items())


def _whole_run(name: str, scan: str) -> Row:
    folder = OUTPUTS / "heads" / name
    words = [w for option, paths in files_of(scan).items() for w in (f"--{option}", *paths)]
    reconstruct(folder, *words)
    maps = read_result(folder).maps
    truth = np.load(HEAD / "truth.npz")
    row = {"given": name} | scores(maps.conductivity)
    if maps.permittivity is not None:  # of CSF, grey matter and white matter
        true = {6 - n: np.median(truth["permittivity"][truth["tissue"] == n]) for n in (1, 2, 3)}
        tissues = [each for each in maps.tissues if each["label"] in true]
        held = [t["permittivity_low"] < true[t["label"]] < t["permittivity_high"] for t in tissues]
        row["εr intervals held"] = int(sum(held))
    return row


def scanner() -> list[Row]:
    rows = whole_runs(SCANS)
    truth = np.load(HEAD / "truth.npz")
    pictures = {"truth": truth["conductivity"]}
    for name in ("phase alone", "image", "image, T1, labels, B1+ map"):
        pictures[name] = read_result(OUTPUTS / "heads" / name).maps.conductivity
    level = int(np.median(np.nonzero(truth["lesion"])[2]))
    figure = Figure((10, 3.1), dpi=90, layout="constrained")
    for axes, (title, picture) in zip(figure.subplots(1, 4), pictures.items(), strict=True):
        plane = np.where(truth["scored"], picture, np.nan)[8:-8, 12:-10, level]
        image = axes.imshow(plane.T, cm.lipari, vmin=0, vmax=2.3, origin="lower")
        axes.set_title(title[0].upper() + title[1:], fontsize=10)
        axes.set_axis_off()
    figure.colorbar(image, label="σ (S/m)")
    figure.savefig(OUTPUTS / "heads.png")
    return rows


def sequences() -> list[Row]:
    return whole_runs(SEQUENCES)


def _classical(variant: str, *overrides: str) -> Row:
    row: Row = {"variant": variant, "NRMSE": np.inf, "settings": " ".join(overrides)}
    with suppress(pifon.ConvergenceError):
        found = quietly(load(SCANS["phase alone"]), variant, "variant.phase_only=true", *overrides)
        truth = np.load(HEAD / "truth.npz")
        where = truth["scored"] & np.isfinite(found.conductivity)
        row["NRMSE"] = nrmse(found.conductivity[where], truth["conductivity"][where])
        row["coverage"] = float(where.sum() / truth["scored"].sum())
    return row


def classical() -> list[Row]:
    """The least error over a grid of settings, which only the truth could choose among."""
    kernels = [f"variant.kernel.semi_axes=[{r},{r},{r}]" for r in (1, 2, 3, 4, 5)]
    jobs: list[tuple[str, ...]] = [("helmholtz", kernel) for kernel in kernels]
    for diffusion in (0.003, 0.01, 0.03):
        jobs += [("convection_reaction", k, f"variant.diffusion={diffusion}") for k in kernels[:3]]
    rows = sorted(in_parallel(_classical, jobs), key=lambda row: -row["NRMSE"])
    return list({row["variant"]: row for row in rows}.values())


def _misleading(fault: str, given: str) -> Row:
    scan = load(SCANS[given])
    rng = np.random.default_rng(0)
    row = {"fault": fault, "given": given}
    truth = np.load(HEAD / "truth.npz")
    if fault == "bright ball":  # 20 mm across, in the thickest white matter
        depth = ndimage.distance_transform_edt(truth["scored"] & (truth["conductivity"] < 0.45))
        centre = np.unravel_index(depth.argmax(), depth.shape)
        radius = np.linalg.norm(np.moveaxis(np.indices(depth.shape), 0, -1) - centre, axis=-1)
        scan = replace(scan, image=scan.image * (1 + 2 * (5 - radius).clip(0, 1)))
    elif fault == "labels off by 2 mm":
        scan = replace(scan, labels=np.roll(load(SCANS["ramp, labels"]).labels, 1, 0))
    else:
        points = 2.0 * (np.moveaxis(np.indices(scan.mask.shape), 0, -1) - [45, 54, 45])
        other = BRIGHTNESS["t1"][draw_head(points / 1.1, seed=7)] * (fault == "another head")
        reference = Image(np.abs(rng.normal(other, 0.04)), scan.grid.affine)
        scan = with_anatomy(scan, reference, registers=True)[0]
    maps = quietly(scan, "solved")
    row |= {"NRMSE": scores(maps.conductivity)["NRMSE"], "guides": maps.finding("guides")}
    if fault == "bright ball":
        around = (radius > 5) & (radius < 7) & (truth["tissue"] == 1)
        inside = maps.conductivity[radius < 4].mean() / maps.conductivity[around].mean()
        row["inside over around"] = float(inside)
    return row | {"warnings": len(maps.warnings)}


def misleading() -> list[Row]:
    faults = [(f, given) for f in ("noise", "another head") for given in ("image", "phase alone")]
    faults += [("bright ball", "image"), ("labels off by 2 mm", "phase alone")]
    return in_parallel(_misleading, faults)


def _ideal(guide: str) -> Row:
    path = TEST_DATA / "brain-snr100.h5"
    with h5py.File(path) as file:
        true = file["conductivity"][()]
        where = file["scored"][()] == 1
    names = ["magnitude", "phase", guide][: 2 + (guide != "alone")]
    folder = OUTPUTS / "heads" / guide
    files = [word for name in names for word in (f"--{name}", f"{path}:/{name}")]
    reconstruct(folder, *files, *TEST_DATA_GEOMETRY)
    return {
        "given": guide,
        "NRMSE": nrmse(read_result(folder).maps.conductivity[where], true[where]),
    }


def ideal() -> list[Row]:
    """A third party's head with one tissue in each voxel."""
    return in_parallel(_ideal, [("alone",), ("reference",), ("labels",)])


def head(seed: int, *overrides: str) -> Case:
    base = ["phantom=head", f"phantom.seed={seed}", f"seed={seed}", "phantom.tissue_spread=0.15"]
    scan = ["phantom.acquisition.contrast=bssfp", "noise.snr=50", LESION]
    side, slices, frequency = HEADS[seed]
    scan += [f"phantom.voxel_size={side}", f"phantom.slices={slices}"]
    return make_case(compose([*base, *scan, f"phantom.frequency={frequency}e6", *overrides]))


def _unseen(seed: int) -> Row:
    faults = ["motion=3", "b1_map=2", "ramp=0.012", "pulsation=0.1"]
    everything = ["phantom.labels=true", "phantom.reference=true"]
    given = {
        "phase alone": ["phantom.acquisition.image=false"],
        "image": [],
        "everything": everything + [f"phantom.acquisition.{fault}" for fault in faults],
        "spin echo, labels": ["phantom.acquisition.contrast=spin_echo", "phantom.labels=true"],
    }
    row: Row = {"head": seed}
    for name, overrides in given.items():
        scan, truth = head(seed, *overrides)
        found = quietly(scan, "solved").conductivity
        inner = ndimage.binary_erosion(scan.mask)
        true = truth.conductivity[inner]
        row |= {"constant": nrmse(true.mean(), true), name: nrmse(found[inner], true)}
    lesion = ndimage.binary_opening(np.abs(truth.conductivity - 1) < 0.01)
    return row | {"its lesion, S/m": float(found[lesion].mean())}


def unseen() -> list[Row]:
    return in_parallel(_unseen, [(seed,) for seed in UNSEEN])


def auto_rule() -> list[Row]:
    """The roughness that `variant=auto` goes by, and the outcome of its trial."""
    auto = build_method(compose().model_dump())[0]
    named = [f"phantom={name}" for name in ("cylinder", "four_compartment", "head")]
    named += ["phantom=head noise.snr=30", "phantom=head phantom.seed=2 phantom.voxel_size=4"]
    named += [f"phantom=random phantom.family=rings phantom.seed={seed}" for seed in (0, 7)]
    scans = {words: make_case(compose(words.split()))[0] for words in named}
    tasks = {name: task_for(scan, 0) for name, scan in scans.items()}
    return [
        {"scan": name, "roughness": roughness(task.measurement, task.estimates)}
        | {"misfit ratio": misfit_ratio(task, auto)}
        for name, task in tasks.items()
    ]


STUDIES = {
    study.__name__: study
    for study in (scanner, sequences, classical, misleading, ideal, unseen, auto_rule)
}

if __name__ == "__main__":
    for name in sys.argv[1:] or STUDIES:
        publish(f"heads-{name}", STUDIES[name]())
