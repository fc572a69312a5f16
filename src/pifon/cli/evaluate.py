"""`pifon evaluate`."""

from argparse import Namespace
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pifon.analysis.tables import parts_of
from pifon.data.errors import InputError
from pifon.data.legend import Legend
from pifon.data.maps import Maps
from pifon.data.terminal import say
from pifon.io.atomic import write_atomically
from pifon.io.geometry import index_map, resample
from pifon.io.images import read_image
from pifon.io.nifti import Geometry
from pifon.io.result import read_result
from pifon.io.table import Rows, print_table, to_csv, with_interval
from pifon.io.tissues import read_tissue_table
from pifon.io.volume import Volume
from pifon.preprocess.anatomy.outlines import named
from pifon.report.summary import print_facts
from pifon.report.tissues import global_rows, region_rows, tissue_rows, value_columns

FORMAT_VERSION = 4  # docs/architecture.md says what the earlier ones lack
_PROPERTIES = {"conductivity": "Conductivity in S/m", "permittivity": "Relative permittivity"}


def execute(arguments: Namespace) -> None:
    """Tabulate a result by tissue, print the main figures, and save them all as CSV."""
    maps = read_result(arguments.result).maps
    folder = arguments.result if arguments.result.is_dir() else arguments.result.parent
    out = arguments.out or folder / "evaluation.csv"
    if out.suffix.lower() != ".csv" or (
        arguments.tissues and out.resolve() == Path(arguments.tissues).resolve()
    ):
        raise InputError(f"--out {out} must be a .csv file, and none of the inputs.")

    def read(address: str, convert: Callable[[Volume], np.ndarray], moves: bool) -> np.ndarray:
        placed = maps if moves else replace(maps, registration=None)
        return _on_grid(read_image(address), convert, placed, arguments.result)

    labels = maps.mask.astype(int) if maps.labels is None else maps.labels
    if arguments.labels:
        labels = np.nan_to_num(
            read(arguments.labels, Volume.as_labels, not arguments.no_move)
        ).astype(int)
    if not labels[maps.mask].any():
        raise InputError(f"{arguments.labels} has no label inside the result's mask.")

    own = {part.number: part for part in parts_of(maps) if part.kind == "tissue"}
    truth = {}
    if arguments.tissues:
        truth = {name: np.full(labels.shape, np.nan) for name in _PROPERTIES}
        for label, tissue in read_tissue_table(arguments.tissues).items():
            for name in _PROPERTIES:
                truth[name][labels == label] = tissue[name]
    for name in _PROPERTIES:
        if address := getattr(arguments, name):
            truth[name] = read(address, Volume.as_real, moves=False)

    rows = tissue_rows(maps, labels, truth)
    for row in rows if not arguments.labels else ():  # the run's own tissues have a value each
        if row["erosion"] == 0:
            row |= value_columns(
                own[row["label"] if maps.labels is not None else None], row["quantity"]
            )
    rows += global_rows(maps, labels, truth) + region_rows(maps, truth)
    names, problems = _names(labels, arguments.labels) if arguments.labels else ({}, [])
    print_facts([], tuple(problems))
    _print_main_figures(rows, names)
    write_atomically(out, to_csv([row | {"format_version": FORMAT_VERSION} for row in rows]))
    say(f"All statistics, also those of the eroded tissues, are saved in {out}.")


def _names(labels: np.ndarray, address: str) -> tuple[Mapping[int, str], list[str]]:
    """Read the labels' names from any table beside their file, and list that table's problems."""
    legend, problems = named(Legend(), np.unique(labels).tolist(), {"labels": address})
    return legend.labels, problems


def _print_main_figures(rows: Rows, names: Mapping[int, str]) -> None:
    """Print a table for each property, with the rows and columns that fit on a terminal."""
    for quantity, title in _PROPERTIES.items():
        uneroded = [row for row in rows if row["quantity"] == quantity and not row["erosion"]]
        overall = [row for row in uneroded if row.get("label") == "all"]
        if shown := [_main_figures(row, names) for row in uneroded if row not in overall]:
            say(f"{title}:")
            print_table(shown)
        for row in overall:
            say(f"The NRMSE over all labels is {row['nrmse']:.3g}.")


def _main_figures(row: Mapping[str, Any], names: Mapping[int, str]) -> dict[str, Any]:
    """Choose the columns of a tissue or a region that the terminal shows."""
    figures = {"name": row.get("name") or names.get(row["label"]) or f"label {row['label']}"}
    if row.get("pure_median") is not None:
        ends = (row[f"pure_median{end}"] for end in ("", "_low", "_high"))
        figures["pure_median (95 % interval)"] = with_interval(*ends)
    others = "voxels", "mean", "std", "median", "iqr", "rmse"
    return figures | {key: row[key] for key in others if key in row}


def _on_grid(
    volume: Volume, convert: Callable[[Volume], np.ndarray], maps: Maps, result: Path
) -> np.ndarray:
    """Convert an image and lay it on the result's grid, moved by the run's registration."""
    frame = maps.grid.nifti
    mapping = index_map(
        volume, Volume(str(result), result, maps.mask, frame and Geometry(frame, frame))
    )
    if mapping is None:
        return convert(volume).reshape(maps.grid.shape)
    moved = maps.registered(mapping)
    how = (
        "resampled" if moved is mapping else "moved like the run's anatomical image, and resampled"
    )
    say(f"{volume.address} is {how} onto the result's grid.")
    return resample(convert(volume), moved, maps.grid.shape, order=0)
