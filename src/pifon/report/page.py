"""report.html: one page that needs no other file and no network."""

import json
from typing import Any, NamedTuple

import numpy as np

from pifon.data.measurement import Case, Maps
from pifon.io.result import UNCERTAINTY
from pifon.io.table import Rows
from pifon.report.checks import draw_checks
from pifon.report.figures import channel_figure, draw
from pifon.report.metrics import as_fitted
from pifon.report.quantities import quantities
from pifon.report.templates import render
from pifon.report.tissues import tissue_rows
from pifon.report.verdict import found
from pifon.report.viewer import viewer_data

_TITLES = {
    "stack": "Conductivity, slice by slice along z",
    "conductivity": "Conductivity",
    "conductivity_sd": "Uncertainty of the conductivity",
    "permittivity": "Relative permittivity",
    "permittivity_sd": "Uncertainty of the permittivity",
    "b1plus": "B1+ magnitude",
    "b1plus_complex": "Complex B1+",
    "magnitude": "B1+ magnitude",
    "phase": "B1+ phase",
    "channels": "Transmit channels",
    "weight": "Weight of each voxel",
    "losses": "Losses",
}
_COLUMNS = {
    "std": "SD of the voxels",
    "iqr": "Interquartile range",
    "low": "Mean from",
    "high": "Mean to",
    "rmse": "RMSE",
    "nrmse": "NRMSE",
}

_VOXELS = (
    "The voxels of each label, after erosion by a ball of 0, 2 and 4 voxels. Conductivity is in "
    "S/m. The SD is their scatter, and no uncertainty."
)


class Report(NamedTuple):
    html: str
    figures: dict[str, bytes]  # of the maps, as PNG


def make_report(
    case: Case,
    maps: Maps,
    facts: list[tuple[str, str]],
    metrics: dict[str, Any],
    config: dict[str, Any],
) -> Report:
    stored, maps = maps.grid, maps.in_xyz()
    scan = case.measurement.in_xyz()
    truth = case.truth and case.truth.in_xyz()
    shown = quantities(scan, maps, truth)
    figures = draw(shown, maps)
    if scan.has_channels:
        figures["channels"] = channel_figure(as_fitted(scan, maps), maps)
    html = render(
        "report.html",
        found=found(maps),
        warnings=maps.warnings,
        volumes=viewer_data(scan, maps, shown, stored),
        checks=draw_checks(scan, maps),
        facts=[*facts, *maps.findings, ("Time", f"{metrics['seconds']:.0f} s")],
        tables=_tables(maps, truth, metrics),
        names=list(figures),
        figures={_TITLES[name]: picture for name, picture in figures.items()},
        configuration=json.dumps(config, indent=2, ensure_ascii=False),
    )
    return Report(html, figures)


def _tables(maps: Maps, truth: Maps | None, metrics: dict[str, Any]) -> dict[str, tuple[str, Rows]]:
    """By title, an explanation and the rows."""
    tables: dict[str, tuple[str, Rows]] = {}
    if "pnae" in metrics:
        tables["Errors"] = (
            f"Over the {metrics['coverage']:.0%} of the mask that the method covers. PNAE is the "
            "mean absolute error over the peak of the truth.",
            [
                {"Quantity": _TITLES[name], "PNAE (%)": value, "NRMSE": metrics["nrmse"][name]}
                for name, value in metrics["pnae"].items()
            ],
        )
    if maps.departures:
        tables["Departures from the guides"] = (
            "Where the field clearly shows another conductivity than the images and the labels "
            "suggest. Places are in the frame of the scan's affine. A phase that is spoilt there, "
            "by flow or by air nearby, looks the same. A small one may also be the model's own "
            "error: simulated heads list some that are not there.",
            [_departure(row) for row in maps.departures],
        )
    if maps.compartments:
        tables["Compartments"] = (
            f"The separate parts of the body, each with its median. {UNCERTAINTY}",
            [_compartment(row) for row in maps.compartments],
        )
    if maps.region_values:
        tables["Regions"] = (UNCERTAINTY, [_fitted(row) for row in maps.region_values])
    elif maps.regions is not None:
        tables["Regions"] = (_VOXELS, _voxel_rows(maps, maps.regions, None, {}))
    if maps.tissues:
        tables["Fitted tissue values"] = (UNCERTAINTY, [_fitted(row) for row in maps.tissues])
    if maps.labels is not None:
        fitted = {row["label"]: row for row in maps.tissues}
        tables["Tissues"] = (_VOXELS, _voxel_rows(maps, maps.labels, truth, fitted))
    return tables


def _voxel_rows(maps: Maps, labels: np.ndarray, truth: Maps | None, fitted: dict[int, Any]) -> Rows:
    return [
        {_COLUMNS.get(key, key.capitalize()): value for key, value in row.items()}
        | {"Quantity": _TITLES[row["quantity"]]}
        for row in tissue_rows(maps, labels, truth.arrays() if truth else {})
        if fitted.get(row["label"], {}).get(f"{row['quantity']}_determined", True)
    ]


def _place(row: dict[str, Any]) -> dict[str, str]:
    return {"Place x, y, z (mm)": ", ".join(f"{row[axis]:.0f}" for axis in "xyz")}


def _compartment(row: dict[str, Any]) -> dict[str, Any]:
    named = {"Compartment": row["compartment"], **_place(row), "Volume (mL)": round(row["volume"])}
    return named | _fitted(row)


def _departure(row: dict[str, Any]) -> dict[str, Any]:
    return _place(row) | {
        "Across (mm)": round(row["diameter"]),
        "σ (S/m)": f"{row['conductivity']:.2g}",
        "Expected (S/m)": f"{row['expected']:.2g}",
        "Standard deviations": f"{row['peak']:.1f}",
    }


def _fitted(tissue: dict[str, Any]) -> dict[str, Any]:
    row = {key.capitalize(): tissue[key] for key in ("label", "region", "voxels") if key in tissue}
    for name, title in (("conductivity", "σ (S/m)"), ("permittivity", "εr")):
        if name in tissue:
            value, low, high = (tissue[name + suffix] for suffix in ("", "_low", "_high"))
            known = tissue[f"{name}_determined"]
            row[title] = f"{value:.3g} ({low:.3g} to {high:.3g})" if known else "not determined"
    return row
