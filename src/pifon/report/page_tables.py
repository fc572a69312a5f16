"""The report's tables, with headings and cells for people."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from pifon.analysis.tables import Part, parts_of, row_of
from pifon.data.maps import Maps
from pifon.io.result import UNCERTAINTY
from pifon.io.table import Rows, with_interval
from pifon.report.tissues import tissue_rows

_LEADING = 5  # rows of each table on the first screen
_SYMBOLS = {"conductivity": "σ", "permittivity": "εr"}
_COLUMNS = {
    "std": "SD",
    "iqr": "IQR",
    "low": "Mean from",
    "high": "Mean to",
    "rmse": "RMSE",
    "nrmse": "NRMSE",
}
_VALUES = (
    "Each value is the median of the voxels that lie almost wholly within the tissue, region or "
    "mask, with its 95 % interval where known."
)
_VOXELS = (
    "The MR-EPT guideline's statistics of all the voxels of each label, after erosion by a ball of "
    "0, 2 and 4 voxels. σ is in S/m. The SD is the voxels' scatter, and not an uncertainty."
)
_DEPARTURES = (
    "Here the field clearly shows another conductivity than the images and the labels suggest. A "
    "phase that is spoilt, by flow or by air nearby, looks the same. A small departure may also be "
    "the model's own error: simulated heads list some that are not there."
)


@dataclass(frozen=True)
class Name:
    """A cell that names a tissue, a region or a departure, and may lead the viewer there."""

    key: str
    text: str
    voxel: tuple[int, ...] = ()
    outline: str = ""  # a region's number, or a diameter such as "12 mm"


class PageTables:
    """Holds the tables of maps whose axes are x, y, z."""

    def __init__(self, maps: Maps) -> None:
        self.maps, parts = maps, parts_of(maps)
        self.tissues = [part for part in parts if part.kind == "tissue"]
        self.regions = [part for part in parts if part.kind == "region"]
        self.rows = {part.key: row_of(part) for part in parts}

    def leading(self) -> tuple[list[Rows], str]:
        """Give the short tables of the first screen, and a sentence about them."""
        labelled = [part for part in self.tissues if part.number] or self.tissues[:1]
        largest = sorted(labelled, key=lambda part: -len(part.voxels))
        outlines = [part for part in self.regions if not part.is_parcel]
        short = "Departure at x, y, z (mm)", "σ (S/m)", "Expected (S/m)"
        tables = [
            [self._values(part, briefly=True) for part in largest[:_LEADING]],
            [self._values(part, briefly=True) for part in outlines[:_LEADING]],
            [{key: row[key] for key in short} for row in self._departures()[:_LEADING]],
        ]
        counts = len(largest), len(outlines), len(self.maps.departures)
        more = " The full tables follow the viewer." * (max(counts) > _LEADING)
        return [rows for rows in tables if rows], _VALUES + more

    def full(self, truth: Maps | None) -> dict[str, tuple[str, Rows]]:
        """Give an explanation and the rows of each table that has any, by its title."""
        maps, sides = self.maps, self.maps.finding("other-side")
        tables: dict[str, tuple[str, Rows]] = {
            "Regions": (
                f"{_VALUES} Other side: {sides}." if sides else _VALUES,
                [self._values(part) for part in self.regions],
            ),
            "Departures from the anatomy": (_DEPARTURES, self._departures()),
            "Tissues": (f"{_VALUES} {UNCERTAINTY}", [self._values(part) for part in self.tissues]),
            "Compartments": (
                "The separate parts of the body, each with its median.",
                [_compartment(row) for row in maps.compartments],
            ),
            "The voxels of each tissue": (_VOXELS, self._voxel_rows(truth)),
        }
        return {title: table for title, table in tables.items() if table[1]}

    def _name(self, part: Part) -> Name:
        if part.kind == "tissue" or not len(part.voxels):
            return Name(part.key, part.name)
        return Name(part.key, part.name, tuple(part.centre.tolist()), str(part.number))

    def _values(self, part: Part, briefly: bool = False) -> dict[str, Any]:
        """Give the cells of a tissue's or region's row. `briefly` is for the first screen."""
        row = self.rows[part.key]

        def interval(name: str, form: str = ".3g") -> str:
            return with_interval(row[name], row[f"{name}_low"], row[f"{name}_high"], form)

        cells: dict[str, Any] = {part.kind.capitalize(): self._name(part)}
        for name, title in (("conductivity", "σ (S/m)"), ("permittivity", "εr")):
            if getattr(self.maps, name) is not None and not (
                briefly and part.kind == "region" and name == "permittivity"
            ):
                form = ".2f" if name == "conductivity" else ".0f"
                known = row[name] is not None
                cells[title] = (
                    interval(name, form if briefly else ".3g") if known else "not determined"
                )
        if row["ratio"] is not None:
            cells["Ratio to the other side"] = interval("ratio", ".2f")
        if other := self.rows.get(f"region-{row['other_side_region']}"):
            cells["The other side lies in"] = Name(f"region-{other['region']}", other["name"])
        if briefly:
            return cells
        if row["ratio"] is not None:
            cells["Difference (S/m)"] = interval("difference", "+.2f")
        of_all = {"mean": "Mean", "sd": "SD", "median": "Median", "iqr": "IQR"}
        cells["Voxels"] = row["voxels"]
        return cells | {
            f"{title} of all voxels": row[f"conductivity_{key}"] for key, title in of_all.items()
        }

    def _departures(self) -> list[dict[str, Any]]:
        """Give a row for each departure, whose first cell leads the viewer to it."""
        rows = []
        for number, row in enumerate(self.maps.departures, 1):
            point = [row[axis] / 1e3 for axis in "xyz"]
            voxel = np.rint(apply_affine(np.linalg.inv(self.maps.grid.affine), point)).astype(int)
            name = Name(
                f"departure-{number}", _place(row), tuple(voxel.tolist()), f"{row['diameter']} mm"
            )
            rows.append(
                {
                    "Departure at x, y, z (mm)": name,
                    "Across (mm)": round(row["diameter"]),
                    "σ (S/m)": f"{row['conductivity']:.2g}",
                    "Expected (S/m)": f"{row['expected']:.2g}",
                    "Standard deviations": f"{row['peak']:.1f}",
                }
            )
        return rows

    def _voxel_rows(self, truth: Maps | None) -> Rows:
        if self.maps.labels is None:
            return []
        parts = {part.number: part for part in self.tissues}
        return [
            {_COLUMNS.get(key, key.capitalize()): value for key, value in row.items()}
            | {"Quantity": _SYMBOLS[row["quantity"]], "Label": self._name(parts[row["label"]])}
            for row in tissue_rows(self.maps, self.maps.labels, truth.arrays() if truth else {})
            if parts[row["label"]].fitted.get(f"{row['quantity']}_determined", True)
        ]


def _place(row: dict[str, Any]) -> str:
    return ", ".join(f"{row[axis]:.0f}" for axis in "xyz")


def _compartment(row: dict[str, Any]) -> dict[str, Any]:
    cells = {"Compartment": row["compartment"], "Place x, y, z (mm)": _place(row)}
    cells |= {"Volume (mL)": round(row["volume"]), "Voxels": row["voxels"]}
    for name, title in (("conductivity", "σ (S/m)"), ("permittivity", "εr")):
        if name in row:
            value = with_interval(*(row[name + end] for end in ("", "_low", "_high")))
            cells[title] = value if row[f"{name}_determined"] else "not determined"
    return cells
