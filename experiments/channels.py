"""Several transmit channels at 7 T: `python experiments/channels.py [STUDY ...]`."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from harness import TEST_DATA, publish
from heads import Row, in_parallel, quietly
from scipy import ndimage

import pifon
from pifon.data.case import Case
from pifon.data.image import Image
from pifon.data.voxels import blocks_of, scatter
from pifon.preprocess.anatomy.companions import with_labels
from pifon.report.metrics import nrmse, score
from pifon.run.cases import make_case
from pifon.run.config import compose
from pifon.simulate.anatomy import Label

SEED = 12
BIRDCAGE = ["~phantom.source", "+phantom.source={kind:birdcage}", "phantom.phase_kind=transceive"]
HEAD = ["phantom=head", "phantom.seed=12", "phantom.frequency=297.2e6", "phantom.labels=true"]
HEAD += ["phantom.voxel_size=2", "phantom.slices=80", "phantom.phase_kind=relative"]
HEAD += ["~phantom.source", "+phantom.source={kind:loops,count:8,radius:130,diameter:100}"]
HEAD += ["phantom.lesion={diameter:25,centre:[-34,-18,0],permittivity:65,conductivity:1.0}"]
CASES = {f"{n} channels": ["phantom=array", f"phantom.channels={n}"] for n in (2, 3, 4, 8)}
CASES |= {f"8 channels, SNR {n}": ["phantom=array", f"noise.snr={n}"] for n in (100, 30)}
CASES |= {"transceive": ["phantom=array", *BIRDCAGE]}


def errors(name: str, case: Case) -> Row:
    """PNAE; and the error of each compartment's median, in the order of their conductivities."""
    (scan, truth), row = case, {"case": name}
    try:
        maps = quietly(scan, "generalized")
    except pifon.InputError as error:
        return row | {"refused": str(error)}
    scores = score(maps, truth)
    parts = [truth.conductivity == value for value in np.unique(truth.conductivity[truth.mask])]
    for quantity, symbol in (("permittivity", "εr"), ("conductivity", "σ")):
        found, true = getattr(maps, quantity), getattr(truth, quantity)
        medians = " ".join(f"{100 * np.median(found[p] / true[p]) - 100:+.1f}" for p in parts)
        row |= {symbol: scores["pnae"][quantity], f"{symbol} medians": medians}
    row["NRMSE"] = scores["nrmse"]["conductivity"]
    return row | {"common phase": scores.get("common_phase"), "warnings": len(maps.warnings)}


def third_party_case() -> Case:
    """With noise of a hundredth of the RMS field, and phases relative to the first channel."""
    file = np.load(TEST_DATA / "array-7t.npz")
    mask = file["labels"] > 0
    fields, labels = file["b1"][mask], file["labels"][mask]
    noise_sd = np.sqrt(np.mean(np.abs(fields) ** 2)) / 100
    real, imaginary = np.random.default_rng(SEED).normal(0, noise_sd, (2, *fields.shape))
    noisy = fields + real + 1j * imaginary
    grid = pifon.Grid.regular(mask.shape, file["step"])
    scan = pifon.Measurement(
        grid=grid,
        mask=mask,
        frequency=float(file["frequency"]),
        magnitude=scatter(np.abs(noisy), mask),
        phase=scatter(np.angle(noisy * noisy[:, :1].conj()), mask),
        relative=True,
    )
    true = {"conductivity": file["sigma"][labels], "permittivity": file["eps"][labels]}
    true = {name: scatter(values, mask) for name, values in (true | {"b1plus": fields}).items()}
    return Case(scan, pifon.Maps(grid=grid, mask=mask, **true))


def third_party() -> list[Row]:
    """As it is; and with a random phase in each voxel, and the channels in another order."""
    (scan, truth) = third_party_case()
    rng = np.random.default_rng(0)
    order = rng.permutation(scan.channels)
    turns = 2 * np.pi * rng.random((*scan.mask.shape, 1))
    other = replace(
        scan, phase=scan.phase[..., order] + turns, magnitude=scan.magnitude[..., order]
    )
    shuffled = Case(other, replace(truth, b1plus=truth.b1plus[..., order]))
    return in_parallel(errors, [("as it is", Case(scan, truth)), ("shuffled", shuffled)])


def own() -> list[Row]:
    def of(name: str) -> Row:
        return errors(name, make_case(compose([*CASES[name], f"seed={SEED}"])))

    return in_parallel(of, [(name,) for name in CASES])


def _of_head(folder: Path, given: str) -> Row:
    labels = None if given == "no labels" else folder / "synthseg.nii.gz"
    files = {"b1": folder / "channels.nii.gz", "mask": folder / "mask.nii.gz", "labels": labels}
    scan, truth = pifon.load(**files, phase_kind="relative"), np.load(folder / "truth.npz")
    if given == "four channels":
        scan = replace(scan, phase=scan.phase[..., ::2], magnitude=scan.magnitude[..., ::2])
    maps, scored = quietly(scan), truth["scored"]
    row: Row = {"head": folder.name, "given": given}
    row["NRMSE"] = nrmse(maps.conductivity[scored], truth["conductivity"][scored].astype(float))
    parts = [scored & (truth["tissue"] == number) for number in (1, 2, 3)]
    for name, symbol in (("conductivity", "σ"), ("permittivity", "εr")):
        found = getattr(maps, name)
        true = truth[name].astype(float)
        sd = getattr(maps, f"{name}_sd")
        ratios = (np.median(found[part]) / np.median(true[part]) for part in parts)
        row[symbol] = " ".join(f"{100 * ratio - 100:+.0f}" for ratio in ratios)
        row[f"{symbol} covered"] = min(
            float(np.mean((np.abs(found - true) < 2 * sd)[p])) for p in parts
        )
    return row


def heads() -> list[Row]:
    """`head-7t`, and any folders like it that are named."""
    others = [Path(word) for word in sys.argv[1:] if Path(word, "channels.nii.gz").exists()]
    givens = "labels", "no labels", "four channels"
    return in_parallel(_of_head, [(f, g) for f in (TEST_DATA / "head-7t", *others) for g in givens])


def lesion() -> list[Row]:
    """A procedural head, simulated at 2 mm and averaged to 4 mm. Its labels lack the lesion."""
    (fine, truth) = make_case(compose([*HEAD, "noise.snr=null"]))
    sides = np.full(3, 2)
    mask = blocks_of(fine.labels >= Label.CSF, sides).mean(-1) > 0.5
    fields = np.stack(
        [blocks_of(each, sides).mean(-1) for each in np.moveaxis(truth.b1plus, -1, 0)], -1
    )
    noise_sd = np.sqrt(np.mean(np.abs(fields[mask]) ** 2)) / 100
    fields += np.random.default_rng(SEED).normal(0, noise_sd, (*fields.shape, 2)) @ [1, 1j]
    scan = pifon.Measurement(
        grid=fine.grid.in_blocks(sides),
        mask=mask,
        frequency=fine.frequency,
        magnitude=np.abs(fields),
        phase=np.angle(fields * fields[..., :1].conj()),
        relative=True,
    )
    maps = quietly(with_labels(scan, Image(fine.labels, fine.grid.affine)))
    true = blocks_of(truth.conductivity, sides).mean(-1)
    inner = ndimage.binary_erosion(mask)
    inside = blocks_of(truth.conductivity == 1, sides).all(-1)
    row = {
        "NRMSE": nrmse(maps.conductivity[inner], true[inner]),
        "departures": len(maps.departures),
    }
    return [row | {"lesion of 1 S/m": float(maps.conductivity[inside].mean())}]


if __name__ == "__main__":
    for study in (third_party, own, heads, lesion):
        if study.__name__ in (sys.argv[1:] or [study.__name__]):
            publish(f"channels-{study.__name__}", study())
