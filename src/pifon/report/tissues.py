"""The figures of the MR-EPT standardisation guideline (doi 10.1002/jmri.70230)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import ndimage

from pifon.data.measurement import Maps
from pifon.preprocess.noise import NORMAL_95
from pifon.report.metrics import nrmse

EROSIONS = (0, 2, 4)  # radii of a ball, in voxels


def tissue_rows(
    maps: Maps, labels: np.ndarray, truth: dict[str, np.ndarray]
) -> list[dict[str, Any]]:
    """Statistics of each property in each eroded tissue. `truth` holds what is known of it."""
    present = {k: v for k, v in maps.arrays().items() if k in ("conductivity", "permittivity")}
    rows = []
    for label, radius, box, region in _regions(labels, maps.mask):
        for name, array in present.items():
            row = {"quantity": name, "label": label, "erosion": radius}
            row |= _statistics(
                array[box][region], truth[name][box][region] if name in truth else None
            )
            if name == "conductivity" and maps.conductivity_sd is not None and row["voxels"]:
                row |= mean_interval(array[box][region], maps.conductivity_sd[box][region])
            rows.append(row)
    return sorted(rows, key=lambda row: row["quantity"])


def region_rows(maps: Maps) -> list[dict[str, Any]]:
    """The value and the 95 % interval that the run fitted for each of its regions."""
    if not maps.region_values:
        rows = [] if maps.regions is None else tissue_rows(maps, maps.regions, {})
        return [{"region" if key == "label" else key: row[key] for key in row} for row in rows]
    return [
        {"quantity": name, "region": row["region"], "voxels": row["voxels"], "mean": row[name]}
        | {"low": row[f"{name}_low"], "high": row[f"{name}_high"]}
        for name in ("conductivity", "permittivity")
        for row in maps.region_values
        if name in row
    ]


def mean_interval(values: np.ndarray, sds: np.ndarray) -> dict[str, float]:
    """The 95 % interval of a region's mean. Neighbours err alike, so averaging is given no gain."""
    mean = np.nanmean(values)
    reach = NORMAL_95 * np.nanmean(sds)
    return {"low": float(max(mean - reach, 0)), "high": float(mean + reach)}


def _regions(
    labels: np.ndarray, mask: np.ndarray
) -> Iterator[tuple[int, int, tuple[slice, ...], np.ndarray]]:
    for label in np.unique(labels[mask & (labels != 0)]):
        tissue = labels == label
        box = tuple(slice(max(i.min() - 1, 0), i.max() + 2) for i in np.nonzero(tissue))
        tissue = tissue[box]
        # As in the guideline's tool, the end of the array does not erode.
        depth = np.inf if tissue.all() else ndimage.distance_transform_edt(tissue)
        for radius in EROSIONS:
            yield int(label), radius, box, tissue & (depth > radius)


def _statistics(estimate: np.ndarray, true: np.ndarray | None) -> dict[str, Any]:
    values = estimate[np.isfinite(estimate)].astype(float)
    row: dict[str, Any] = {"voxels": len(values)}
    if not len(values):
        return row
    lower, median, upper = np.percentile(values, [25, 50, 75], method="hazen").tolist()
    sd = float(values.std(ddof=1)) if len(values) > 1 else None
    row |= {"mean": float(values.mean()), "std": sd, "median": median, "iqr": upper - lower}
    if true is not None and (scored := np.isfinite(estimate + true)).any():
        row["rmse"] = float(np.sqrt(np.mean((estimate - true)[scored] ** 2)))
        if level := float(true[scored].mean()):
            row["nrmse"] = row["rmse"] / level
    return row


def global_rows(
    maps: Maps, labels: np.ndarray, truth: dict[str, np.ndarray]
) -> list[dict[str, Any]]:
    """NRMSE over all tissues, and over the voxels below the 99th percentile of the error."""
    rows = []
    for name, array in maps.arrays().items():
        if name not in truth:
            continue
        scored = (labels != 0) & np.isfinite(array + truth[name])
        estimate, true = array[scored], truth[name][scored]
        if not true.any():
            continue
        error = np.abs(estimate - true)
        best = error < np.percentile(error, 99, method="hazen")
        best |= error == error.min()  # equal errors leave none below the percentile
        rows.append(
            {"quantity": name, "label": "all", "erosion": 0, "voxels": len(true)}
            | {"nrmse": nrmse(estimate, true), "nrmse_99": nrmse(estimate[best], true[best])}
        )
    return rows
