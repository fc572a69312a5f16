"""A study's output folder: the BIDS derivatives, and under runs/ the run of each visit."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from pifon import __version__
from pifon.analysis.tables import COLUMNS, parts_of, row_of
from pifon.data.errors import InputError
from pifon.data.legend import Legend
from pifon.data.maps import Maps
from pifon.io.atomic import write_atomically, write_json
from pifon.io.exports import nifti_of
from pifon.io.options import SCAN_FIELDS, ScanOptions
from pifon.io.records import read_json_record
from pifon.io.result import UNCERTAINTY, read_result
from pifon.io.table import to_tsv
from pifon.io.text import read_text
from pifon.preprocess.anatomy.outlines import named
from pifon.report.amend import with_names
from pifon.run.folder import RECORD, read_record
from pifon.run.identity import is_newer_than
from pifon.study.layout import DESCRIPTION, is_ours
from pifon.study.spaces import maps_in
from pifon.study.visits import Visit
from pifon.sweep.summary import outcome_of

FORMAT_VERSION = 3  # docs/architecture.md says what earlier formats lack
RUNS = "runs"
_STAMP = "export.json"  # in a run's folder: what its derivatives were made from
# By array: how its file's name ends, its unit, and what it is.
_IMAGES = {
    "conductivity": ("conductivity", "S/m", "Electrical conductivity"),
    "conductivity_sd": ("desc-sd_conductivity", "S/m", "Standard deviation of its error"),
    "permittivity": ("permittivity", "1", "Relative permittivity"),
    "permittivity_sd": ("desc-sd_permittivity", "1", "Standard deviation of its error"),
    "mask": ("desc-ept_mask", "arbitrary", "The voxels that were reconstructed"),
}
# BIDS has no suffixes for the electrical properties.
_IGNORED = [RUNS, "*.html", "group.*", "*_conductivity.*", "*_permittivity.*", "*_tissues.*"]
_IGNORED += ["change.*", "*_change.*", "methods.md"]
TABLE_SIDECAR = {"Description": UNCERTAINTY} | {k: {"Description": v} for k, v in COLUMNS.items()}


def check_folder(out: Path, dataset: Path) -> None:
    """Refuse a folder that cannot be used, or in which the study would write over others' files."""
    if "${" in str(out.absolute()):
        raise InputError(f"Hydra would take the ${{ in {out} for an interpolation. Rename it.")
    # A second command may be writing the first file just now.
    is_taken = out.is_file() or any(path.suffix != ".partial" for path in out.glob("*"))
    if is_taken and not is_ours(out):
        whose = "the dataset itself" if out.resolve() == dataset.resolve() else "not pifon's"
        raise InputError(f"{out} is {whose}. Name a new folder, such as derivatives/pifon.")


def describe(out: Path, dataset: Path) -> None:
    """Write dataset_description.json and .bidsignore, if they are missing or incomplete."""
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


def run_of(visit: Visit, out: Path) -> Path:
    """Return the folder of a visit's run."""
    return out / RUNS / visit.name


def lock_of(visit: Visit, out: Path) -> FileLock:
    """Return the lock that a command holds while it reconstructs or exports a visit."""
    (folder := out / RUNS / ".locks").mkdir(parents=True, exist_ok=True)
    return FileLock(folder / visit.name)


def failure_of(visit: Visit, out: Path) -> str | None:
    """Say why a visit has no finished run, or return None if its run is finished."""
    if not (run := run_of(visit, out)).exists():
        return visit.problem or "It has not been run."
    outcome = outcome_of(run)
    reasons = {"failed": outcome.reason, "unfinished": "It is still running, or was stopped."}
    return reasons.get(outcome.status)


def is_stale(visit: Visit, out: Path) -> bool:
    """Tell whether a visit's files have been replaced or changed since its run read them."""
    run = run_of(visit, out)
    stored = read_record(run)["configuration"]["phantom"]
    if any(stored.get(role) != paths for role, paths in visit.options.items()):
        return True
    read = ScanOptions.model_validate({key: stored[key] for key in SCAN_FIELDS.keys() & stored})
    return not is_newer_than(run / RECORD, read.addresses)


def named_maps(visit: Visit, out: Path) -> Maps:
    """Read a visit's result, and name its labels and regions from the dataset's current tables."""
    maps = read_result(run_of(visit, out)).maps
    legend = Legend(maps.legend.labels, maps.all_regions())
    return replace(maps, legend=named(legend, _labels_of(maps), _inputs(visit, out))[0])


def _inputs(visit: Visit, out: Path) -> dict[str, Any]:
    """Return the run's scan options, with the current paths, since the dataset may have moved."""
    stored = read_record(run_of(visit, out))["configuration"]["phantom"]

    def names(paths: Any) -> list[str]:
        return [Path(path).name for path in np.ravel(paths or [])]

    return stored | {k: v for k, v in visit.options.items() if names(v) == names(stored.get(k))}


def _labels_of(maps: Maps) -> list[int]:
    return [] if maps.labels is None else np.unique(maps.labels).tolist()


def exported_at(visit: Visit, out: Path) -> int:
    """Return the time of a visit's last export, in ns since the epoch."""
    return (run_of(visit, out) / _STAMP).stat().st_mtime_ns


def export(visit: Visit, out: Path, dataset: Path, spaces: Sequence[str] = ()) -> None:
    """Update a visit's derivatives from its finished run and the dataset's tables of names.

    `spaces` are labels such as space-T1w. Spaces that were written earlier are updated too.
    """
    run = run_of(visit, out)
    stamp = read_json_record(run / _STAMP, FORMAT_VERSION)
    source = [read_record(run)["id"], (run / "result.h5").stat().st_mtime_ns]
    spaces = list(dict.fromkeys([*stamp.get("spaces", ()), *spaces]))
    if stamp.get("source") == source and stamp["spaces"] == spaces:
        legend = Legend.restored(stamp["legend"])
        is_whole = all((out / name).exists() for name in stamp["files"])
        if is_whole and named(legend, stamp["labels"], _inputs(visit, out))[0] == legend:
            return

    # Without the stamp, whatever stops this export makes the next command do it again.
    write_json(run / _STAMP, {"format_version": FORMAT_VERSION, "spaces": stamp.get("spaces", [])})
    remove_change(visit, out)
    maps = named_maps(visit, out)
    facts = _sidecar(maps, visit, dataset)
    files = _write_images(maps, facts, visit, out, "") + _write_tables(maps, visit, out)
    problems, written = [], []
    for label in spaces:
        try:
            moved = maps_in(label, maps, visit)
        except InputError as error:
            problems.append(str(error))
            moved = None
        else:
            written.append(label)
        files += _write_images(moved, facts, visit, out, f"{label}_")
    stamp = {"format_version": FORMAT_VERSION, "source": source, "spaces": written}
    stamp |= {"legend": maps.legend.stored(), "labels": _labels_of(maps)}
    write_json(run / _STAMP, stamp | {"files": [str(path.relative_to(out)) for path in files]})
    if problems:
        raise InputError(" ".join(problems))


def _sidecar(maps: Maps, visit: Visit, dataset: Path) -> dict[str, Any]:
    """Collect the sidecar keys that all the images of a visit share."""
    sources = [Path(path) for paths in visit.options.values() for path in np.ravel(paths)]
    is_brain = (
        maps.protocol.get("body") == "brain" or "brain" in Path(visit.options.get("mask", "")).name
    )
    return {
        "SkullStripped": is_brain,
        "ImagingFrequency": maps.protocol["frequency"],
        "Warnings": maps.warnings,
        "WarningCodes": maps.warning_codes,
        "Sources": [_uri(path, dataset) for path in sources],
    }


def _write_images(
    maps: Maps | None, facts: dict[str, Any], visit: Visit, out: Path, space: str
) -> list[Path]:
    """Write the maps with their sidecars, and remove maps that only an earlier run had."""
    written = []
    for name, (end, unit, meaning) in _IMAGES.items():
        image, sidecar = (_path(visit, out, space + end + kind) for kind in (".nii.gz", ".json"))
        if maps is None or getattr(maps, name) is None or (space and name == "mask"):
            image.unlink(missing_ok=True)
            sidecar.unlink(missing_ok=True)
            continue
        write_atomically(image, nifti_of(maps, name))
        write_json(sidecar, {"Description": meaning, "Units": unit} | facts)
        written += [image, sidecar]
    return written


def _write_tables(maps: Maps, visit: Visit, out: Path) -> list[Path]:
    """Write the table of tissues and regions, and the report."""
    parts, table = parts_of(maps), _path(visit, out, "tissues.tsv")
    write_atomically(table, to_tsv([row_of(part) for part in parts]))
    write_json(_path(visit, out, "tissues.json"), TABLE_SIDECAR)
    page = (run_of(visit, out) / "report.html").read_text(encoding="utf-8")
    write_atomically(report_of(visit, out), with_names(page, {p.key: p.name for p in parts}))
    return [table, report_of(visit, out)]


def report_of(visit: Visit, out: Path) -> Path:
    """Return the path of a visit's report."""
    return out / f"{visit.name}.html"


def change_paths(visit: Visit, out: Path) -> dict[str, Path]:
    """Return the paths of the files that hold a visit's change since the previous visit."""
    paths = {
        name: _path(visit, out, name) for name in ("change.nii.gz", "change.tsv", "change.json")
    }
    return paths | {"change.html": out / f"{visit.name}_change.html"}


def remove_change(visit: Visit, out: Path) -> None:
    """Delete the files that hold a visit's change since the previous visit."""
    for path in change_paths(visit, out).values():
        path.unlink(missing_ok=True)


def _path(visit: Visit, out: Path, end: str) -> Path:
    return out / visit.folder / "anat" / f"{visit.name}_{end}"


def _uri(path: Path, dataset: Path) -> str:
    """Return a BIDS URI for a file inside the dataset, and a file URI for any other file."""
    for root in (dataset.absolute(), dataset.resolve()):
        if path.is_relative_to(root):
            return f"bids:raw:{path.relative_to(root).as_posix()}"
    return path.as_uri()
