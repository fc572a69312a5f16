"""The figures of the MR-EPT standardisation guideline (doi 10.1002/jmri.70230)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import ndimage

from pifon.analysis.tables import PROPERTIES, SIDES, Part, parts_of, row_of, statistics
from pifon.data.maps import Maps
from pifon.preprocess.tools.noise import NORMAL_95
from pifon.report.metrics import nrmse

EROSIONS = (0, 2, 4)  # radii of a ball, in voxels


def tissue_rows(
    maps: Maps, labels: np.ndarray, truth: dict[str, np.ndarray]
) -> list[dict[str, Any]]:
    """Give each property's statistics in each eroded tissue, with its errors against `truth`."""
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


def region_rows(maps: Maps, truth: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    """Give each region the statistics of all its voxels, and the value of the other tables."""
    rows = []
    regions = [part for part in parts_of(maps) if part.kind == "region"]
    for name in [name for name in PROPERTIES if getattr(maps, name) is not None]:
        for part in regions:
            values = getattr(maps, name).flat[part.voxels]
            true = truth[name].flat[part.voxels] if name in truth else None
            row: dict[str, Any] = {"quantity": name, "region": part.number, "erosion": 0}
            row |= _statistics(values, true)
            if (sds := getattr(maps, f"{name}_sd")) is not None and row["voxels"]:
                row |= mean_interval(values, sds.flat[part.voxels])
            elif f"{name}_low" in part.fitted:  # the run kept no map of its uncertainty
                row |= {end: part.fitted[f"{name}_{end}"] for end in ("low", "high")}
            rows.append(row | value_columns(part, name))
    return rows


def value_columns(part: Part, name: str) -> dict[str, Any]:
    """Give a part's name and its one value of a property, under headings that say what that is."""
    row = row_of(part)
    columns = {f"pure_median{end}": row[name + end] for end in ("", "_low", "_high")}
    sides = {key: row[key] for key in SIDES if name == "conductivity" and row[key] is not None}
    return {"name": part.name} | columns | sides


def mean_interval(values: np.ndarray, sds: np.ndarray) -> dict[str, float]:
    """Give the 95 % interval of a region's mean.

    Neighbouring voxels err alike, so averaging is taken to gain nothing.
    """
    mean = np.nanmean(values)
    reach = NORMAL_95 * np.nanmean(sds)
    return {"low": float(max(mean - reach, 0)), "high": float(mean + reach)}


def _regions(
    labels: np.ndarray, mask: np.ndarray
) -> Iterator[tuple[int, int, tuple[slice, ...], np.ndarray]]:
    """Yield each label and radius of erosion, with the label's box and its eroded voxels."""
    for label in np.unique(labels[mask & (labels != 0)]):
        tissue = labels == label
        box = tuple(slice(max(i.min() - 1, 0), i.max() + 2) for i in np.nonzero(tissue))
        tissue = tissue[box]
        # As in the guideline's tool, the end of the array does not erode.
        depth = np.inf if tissue.all() else ndimage.distance_transform_edt(tissue)
        for radius in EROSIONS:
            yield int(label), radius, box, tissue & (depth > radius)


def _statistics(estimate: np.ndarray, true: np.ndarray | None) -> dict[str, Any]:
    row: dict[str, Any] = {"voxels": int(np.isfinite(estimate).sum())}
    if not row["voxels"]:
        return row
    row |= {key.replace("sd", "std"): value for key, value in statistics(estimate).items()}
    if true is not None and (scored := np.isfinite(estimate + true)).any():
        row["rmse"] = float(np.sqrt(np.mean((estimate - true)[scored] ** 2)))
        if level := float(true[scored].mean()):
            row["nrmse"] = row["rmse"] / level
    return row


def global_rows(
    maps: Maps, labels: np.ndarray, truth: dict[str, np.ndarray]
) -> list[dict[str, Any]]:
    """Give the NRMSE over all tissues, and over the voxels below the error's 99th percentile."""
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
