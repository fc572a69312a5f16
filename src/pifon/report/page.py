"""report.html: one page that needs no other file and no network."""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pifon.data.case import Case
from pifon.data.maps import Maps
from pifon.io.table import Rows
from pifon.report.checks import draw_checks
from pifon.report.figures import channel_figure, draw
from pifon.report.metrics import as_fitted
from pifon.report.page_tables import PageTables
from pifon.report.quantities import quantities
from pifon.report.remedies import REMEDIES
from pifon.report.templates import render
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
    "phase": "Fitted phase of B1+",
    "channels": "Transmit channels",
    "fat_fraction": "Fat fraction",
    "virtual_coil": "Magnitude of the virtual coil",
    "weight": "Weight of each voxel",
    "losses": "Progress of the fit",
}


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
    """Make report.html from a scan, its maps, and what the run has said of them."""
    stored, maps = maps.grid, maps.in_xyz()
    scan = case.measurement.in_xyz()
    truth = case.truth and case.truth.in_xyz()
    shown = quantities(scan, maps, truth)
    figures = draw(shown, maps)
    if scan.has_channels:
        figures["channels"] = channel_figure(as_fitted(scan, maps), maps)
    tables = PageTables(maps)
    leading, about_values = tables.leading()
    html = render(
        "report.html",
        subject=_subject(config),
        leading=leading,
        about_values=about_values,
        found=found(maps),
        warnings=maps.warnings,
        codes=maps.warning_codes,
        remedies=REMEDIES,
        volumes=viewer_data(scan, maps, shown, stored),
        checks=draw_checks(scan, maps),
        facts=[*facts, *maps.findings, ("Time", f"{metrics['seconds']:.0f} s")],
        tables=_errors(metrics) | tables.full(truth),
        names=list(figures),
        figures={_TITLES[name]: picture for name, picture in figures.items()},
        configuration=json.dumps(config, indent=2, ensure_ascii=False),
    )
    return Report(html, figures)


def _subject(config: dict[str, Any]) -> str:
    """Say whose report this is, by a pseudonym or a file's name. No tag of the patient is used."""
    phantom = config["phantom"]
    if phantom.get("kind") != "file":
        job = config.get("logger", {}).get("run_name")  # in a sweep, it has the swept values
        return f"A simulated phantom ({job})" if job else "A simulated phantom"
    files = np.ravel(phantom.get("phase") or phantom.get("b1") or phantom.get("real") or [""])
    labels = dict.fromkeys(re.findall(r"(?<![^\W_])(?:sub|ses)-[A-Za-z0-9+]+", files[0]))
    folder = Path(str(config["output_dir"])).name
    name = f"{folder} ({Path(files[0]).name})" if files[0] else folder
    return str(phantom.get("subject") or "_".join(labels) or name)


def _errors(metrics: dict[str, Any]) -> dict[str, tuple[str, Rows]]:
    """Give the table of the errors against the truth, if that is known."""
    if "pnae" not in metrics:
        return {}
    explanation = (
        f"Over the {metrics['coverage']:.0%} of the mask that the method covers. PNAE is the mean "
        "absolute error over the peak of the truth."
    )
    rows = [
        {"Quantity": _TITLES[name], "PNAE (%)": value, "NRMSE": metrics["nrmse"][name]}
        for name, value in metrics["pnae"].items()
    ]
    return {"Errors": (explanation, rows)}
