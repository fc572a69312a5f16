"""A study's folder: BIDS derivatives, and under runs/ the run that each visit's come from."""

from pathlib import Path
from typing import Any

import numpy as np

from pifon import __version__
from pifon.data.errors import InputError
from pifon.data.measurement import Maps
from pifon.io.atomic import write_atomically, write_json
from pifon.io.exports import nifti_of
from pifon.io.options import SCAN_FIELDS, ScanOptions
from pifon.io.result import UNCERTAINTY, Result, read_result
from pifon.io.table import to_tsv
from pifon.io.text import read_text
from pifon.report.tissues import mean_interval
from pifon.run.folder import RECORD, read_record
from pifon.run.identity import is_newer_than
from pifon.study.layout import DESCRIPTION, is_ours
from pifon.study.names import label_names, segmentation_names
from pifon.study.visits import Visit

FORMAT_VERSION = 2  # version 1 has no rows with a `region` in its tables
RUNS = "runs"
# By array: how its file's name ends, its unit, and what it is.
_IMAGES = {
    "conductivity": ("conductivity", "S/m", "Electrical conductivity"),
    "conductivity_sd": ("desc-sd_conductivity", "S/m", "Standard deviation of its error"),
    "permittivity": ("permittivity", "1", "Relative permittivity"),
    "permittivity_sd": ("desc-sd_permittivity", "1", "Standard deviation of its error"),
    "mask": ("desc-ept_mask", "arbitrary", "The voxels that were reconstructed"),
}
# BIDS has no suffixes for the electrical properties.
_IGNORED = (RUNS, "*.html", "group.*", "*_conductivity.*", "*_permittivity.*", "*_tissues.*")
_COLUMNS = [
    f"{name}{part}" for name in ("conductivity", "permittivity") for part in ("", "_low", "_high")
]


def check_folder(out: Path, dataset: Path) -> None:
    """Refuse a folder that cannot be used, or in which the study would write over others' files."""
    if "${" in str(out.absolute()):
        raise InputError(f"Hydra would take the ${{ in {out} for an interpolation. Rename it.")
    if out.exists() and not is_ours(out) and (out.is_file() or any(out.iterdir())):
        whose = "the dataset itself" if out.resolve() == dataset.resolve() else "not pifon's"
        raise InputError(f"{out} is {whose}. Name a new folder, such as derivatives/pifon.")


def describe(out: Path, dataset: Path) -> None:
    if not is_ours(out):
        description = {
            "Name": "Electrical properties",
            "BIDSVersion": "1.10.0",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "pifon", "Version": __version__}],
            "DatasetLinks": {"raw": dataset.resolve().as_uri()},
            "format_version": FORMAT_VERSION,
        }
        write_json(out / DESCRIPTION, description)
    ignore = out / ".bidsignore"
    lines = read_text(ignore).splitlines() if ignore.exists() else []
    if lacking := [line for line in _IGNORED if line not in lines]:
        write_atomically(ignore, "\n".join(lines + lacking) + "\n")


def is_exported(visit: Visit, out: Path) -> bool:
    ends = "conductivity.nii.gz", "desc-ept_mask.nii.gz", "tissues.tsv"
    paths = [_path(visit, out, end) for end in ends]
    return all(path.exists() for path in [*paths, out / f"{visit.name}.html"])


def is_stale(visit: Visit, out: Path) -> bool:
    """Whether the visit now has other files than its run read, or they have changed since."""
    run = out / RUNS / visit.name
    stored = read_record(run)["configuration"]["phantom"]
    if any(stored.get(role) != paths for role, paths in visit.options.items()):
        return True
    read = ScanOptions.model_validate({key: stored[key] for key in SCAN_FIELDS.keys() & stored})
    return not is_newer_than(run / RECORD, read.addresses)


def export(visit: Visit, out: Path, dataset: Path) -> None:
    """From the visit's finished run. The report comes last, and so marks the end."""
    run = out / RUNS / visit.name
    result = read_result(run)
    sources = [Path(path) for paths in visit.options.values() for path in np.ravel(paths)]
    for name, (end, unit, meaning) in _IMAGES.items():
        image, sidecar = (_path(visit, out, end + kind) for kind in (".nii.gz", ".json"))
        if getattr(result.maps, name) is None:  # an earlier run may have had it
            image.unlink(missing_ok=True)
            sidecar.unlink(missing_ok=True)
            continue
        write_atomically(image, nifti_of(result.maps, name))
        facts = {"Description": meaning, "Units": unit, "SkullStripped": False}
        facts |= {"ImagingFrequency": result.frequency / 1e6, "Warnings": result.maps.warnings}
        facts["WarningCodes"] = result.maps.warning_codes
        write_json(sidecar, facts | {"Sources": [_uri(path, dataset) for path in sources]})
    write_atomically(_path(visit, out, "tissues.tsv"), to_tsv(tissue_table(result)))
    write_json(_path(visit, out, "tissues.json"), {"Description": UNCERTAINTY})
    write_atomically(out / f"{visit.name}.html", (run / "report.html").read_bytes())


def tissue_table(result: Result) -> list[dict[str, Any]]:
    """The body's mean, and each label's and region's value. One that is not determined is None."""
    options = result.config["phantom"]
    names = {"label": label_names(options), "region": segmentation_names(options.get("regions"))}
    rows = [{"label": None, "name": "whole mask"} | _whole(result.maps)]
    for tissue in result.maps.tissues + result.maps.region_values:
        kind = "label" if "label" in tissue else "region"
        row = {"label": None, kind: tissue[kind], "name": names[kind].get(tissue[kind])}
        row["name"] = row["name"] or f"{kind} {tissue[kind]}"
        known = [key for key in _COLUMNS if tissue.get(f"{key.partition('_')[0]}_determined")]
        rows.append(row | {key: tissue[key] for key in ["voxels", *known]})
    return [row | {key: row.get(key) for key in _COLUMNS} for row in rows]


def _whole(maps: Maps) -> dict[str, Any]:
    row = {"voxels": int(maps.mask.sum()), "conductivity": float(np.nanmean(maps.conductivity))}
    if maps.conductivity_sd is not None:
        interval = mean_interval(maps.conductivity, maps.conductivity_sd)
        row |= {f"conductivity_{end}": value for end, value in interval.items()}
    return row


def _path(visit: Visit, out: Path, end: str) -> Path:
    return out / visit.folder / "anat" / f"{visit.name}_{end}"


def _uri(path: Path, dataset: Path) -> str:
    for root in (dataset.absolute(), dataset.resolve()):
        if path.is_relative_to(root):
            return f"bids:raw:{path.relative_to(root).as_posix()}"
    return path.as_uri()
