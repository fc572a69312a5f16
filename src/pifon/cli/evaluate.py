"""`pifon evaluate`."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from pifon.analysis.tables import parts_of
from pifon.data.errors import InputError
from pifon.data.measurement import Maps
from pifon.data.terminal import say
from pifon.io.atomic import write_atomically
from pifon.io.geometry import index_map, resample
from pifon.io.images import read_image
from pifon.io.nifti import Geometry
from pifon.io.result import read_result
from pifon.io.table import Rows, print_table, to_csv, with_interval
from pifon.io.tissues import read_tissue_table
from pifon.io.volume import Volume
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
    _print_main_figures(rows)
    write_atomically(out, to_csv([row | {"format_version": FORMAT_VERSION} for row in rows]))
    say(f"All statistics, also those of the eroded tissues, are saved in {out}.")


def _print_main_figures(rows: Rows) -> None:
    """Print a table for each property, with the rows and columns that fit on a terminal."""
    for quantity, title in _PROPERTIES.items():
        shown = []
        for row in (row for row in rows if row["quantity"] == quantity and not row["erosion"]):
            label = "all labels" if row.get("label") == "all" else row.get("label")
            figures = {"name": row.get("name", label)}
            if row.get("pure_median") is not None:
                ends = (row[f"pure_median{end}"] for end in ("", "_low", "_high"))
                figures["pure_median (95 % interval)"] = with_interval(*ends)
            others = "voxels", "mean", "std", "median", "iqr", "nrmse"
            shown.append(figures | {key: row[key] for key in others if key in row})
        if shown:
            say(f"{title}:")
            print_table(shown)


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
