"""Whether the uncertainty covers the error: `python experiments/uncertainty.py [SEED ...]`.

The seeds are those of procedural heads. Nothing was tuned on the default ones.
"""

import sys
from dataclasses import replace

import numpy as np
from harness import publish
from heads import Row, head, in_parallel, quietly
from scipy import ndimage

import pifon
from pifon.preprocess.anatomy.companions import with_labels
from pifon.preprocess.anatomy.fractions import label_guide
from pifon.preprocess.tools.averaging import Voxels
from pifon.report.tissues import tissue_rows
from pifon.run.cases import make_case
from pifon.run.config import compose
from pifon.simulate.anatomy import Label
from pifon.simulate.head import HeadPhantom

TISSUES = {"white": Label.WHITE, "grey": Label.GREY, "CSF": Label.CSF}
NEARLY_PURE = 0.8


def coverage(maps: pifon.Maps, true: np.ndarray, scored: np.ndarray, tissues: Row) -> Row:
    """Each tissue's percentage within two deviations, and the RMS deviation over the RMS error."""
    error = maps.conductivity - true
    sd = maps.conductivity_sd
    row = {
        n: 100 * float(np.mean((np.abs(error) < 2 * sd)[w & scored])) for n, w in tissues.items()
    }
    rms_error, rms_sd = (float(np.sqrt(np.mean(each[scored] ** 2))) for each in (error, sd))
    return row | {"RMS error": rms_error, "ratio": rms_sd / rms_error}


def smoothed(scan: pifon.Measurement) -> pifon.Measurement:
    """With labels that have lost the thinnest CSF, as a real segmentation has."""
    labels = scan.original("labels")
    votes = [ndimage.gaussian_filter(1.0 * (labels.values == n), 0.8) for n in range(6)]
    return with_labels(scan, labels._replace(values=np.argmax(votes, 0)))


def of_own(seed: int, given: str) -> tuple[Row, list[Row]]:
    scan, truth = head(seed, "phantom.labels=true", "phantom.acquisition.b1_map=2")
    bare = replace(scan, labels=None, magnitude=None)
    scans = {"labels": scan, "image": bare, "phase alone": replace(bare, image=None)}
    maps = quietly(scans.get(given) or smoothed(scan), "solved")
    guide, tissues = label_guide(scan), {}
    fractions = guide.fractions(Voxels(scan.mask, scan.grid.affine))
    for name, label in TISSUES.items():
        tissues[name] = scan.mask.copy()
        tissues[name][scan.mask] = fractions[guide.tissue_of[label]] > NEARLY_PURE
    figures = coverage(maps, truth.conductivity, ndimage.binary_erosion(scan.mask), tissues)
    case = {"head": seed, "given": given}
    rows = [case | row for row in intervals(maps, scan, truth, seed, "conductivity")]
    if given == "labels":
        of_eps = case | {"given": "labels: εr"}
        rows += [of_eps | row for row in intervals(maps, scan, truth, seed, "permittivity")]
    return case | figures, rows


def intervals(
    maps: pifon.Maps, scan: pifon.Measurement, truth: pifon.Maps, seed: int, name: str
) -> list[Row]:
    """Of the fitted tissue values; without labels, those that `pifon evaluate` gives regions."""
    if maps.tissues:
        options = compose(["phantom=head", f"phantom.seed={seed}", "phantom.tissue_spread=0.15"])
        phantom = HeadPhantom(**options.phantom_options() | {"frequency": scan.frequency})
        true = {label: getattr(tissue, name) for label, tissue in phantom.tissues().items()}
        keys = name, f"{name}_low", f"{name}_high"
        found = {row["label"]: [row[key] for key in keys] for row in maps.tissues}
    else:
        true = {n: np.nanmean(truth.conductivity[scan.labels == n]) for n in TISSUES.values()}
        rows = [row for row in tissue_rows(maps, scan.labels, {}) if row["erosion"] == 0]
        found = {row["label"]: [row["mean"], row["low"], row["high"]] for row in rows}
    return [
        dict(zip(("value", "low", "high"), found[label], strict=True))
        | {"tissue": tissue, "true": float(true[label])}
        for tissue, label in TISSUES.items()
    ]


def of_networks(phantom: str) -> tuple[Row, list[Row]]:
    scan, truth = make_case(compose([f"phantom={phantom}", "seed=11"]))
    maps = quietly(scan, "generalized", "variant.resamplings=3")
    figures = coverage(maps, truth.conductivity, scan.mask, {"all": scan.mask})
    return {"head": phantom, "given": "3 resamplings"} | figures, []


def pooled(rows: list[Row], given: str) -> Row:
    chosen = [row for row in rows if row["given"] == given]
    widths = [50 * (row["high"] - row["low"]) / row["value"] for row in chosen]
    held = sum(row["low"] < row["true"] < row["high"] for row in chosen)
    counts = {"given": given, "intervals": len(chosen), "hold the truth": held}
    return counts | {"median ±%": float(np.median(widths)), "widest ±%": max(widths)}


if __name__ == "__main__":
    seeds = [int(word) for word in sys.argv[1:]] or (12, 14, 15, 17)
    jobs = [(of_own, seed, given) for given in ("image", "labels") for seed in seeds]
    jobs += [(of_own, s, given) for given in ("phase alone", "smoothed labels") for s in seeds[:2]]
    jobs.append((of_networks, "cylinder"))
    results = in_parallel(lambda function, *arguments: function(*arguments), jobs)
    publish("uncertainty-voxels", [row for row, _ in results])
    every = [row for _, rows in results for row in rows]
    publish("uncertainty-intervals", every)
    publish(
        "uncertainty-pooled", [pooled(every, g) for g in dict.fromkeys(r["given"] for r in every)]
    )
