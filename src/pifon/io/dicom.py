"""The series in a folder of DICOM files. pydicom sorts the files, and dcm2niix converts them."""

import re
import subprocess
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from pifon.data.errors import InputError
from pifon.io.kinds import kind_of
from pifon.io.sidecar import Sidecar
from pifon.io.volume import Volume, read_stack

_TAGS = ["SeriesInstanceUID", "SeriesNumber", "SeriesDescription", "ImageType", "Rows"]
_TAGS += ["StudyInstanceUID", "StudyDate", "PatientID"]
# What dcm2niix says of a series that it converts wrongly or in part, often with a status of 0.
_FAULTS = {
    "Interslice distance varies|Missing images": "lacks slices, or has them unevenly spaced",
    "not large enough|Unable to load|[Cc]orrupt": "has a file that is truncated or damaged",
}


class Series(NamedTuple):
    """As its first file's header has it."""

    header: Sidecar
    date: str
    files: list[Path]

    @property
    def name(self) -> str:
        """Not the folder's, which may tell whose it is."""
        return f"DICOM series {self.header.SeriesNumber or 'with no number'}"

    @property
    def study(self) -> tuple[str, str]:
        return self.header.PatientID, self.header.StudyInstanceUID

    def __str__(self) -> str:
        part = kind_of(self.header).part.removesuffix(" image")
        return f"{self.header.SeriesNumber} ({self.header.SeriesDescription or 'no name'}, {part})"


def find_series(folder: Path) -> list[Series]:
    """Those that hold images, in the order of their numbers."""
    from pydicom import config, dcmread

    firsts: dict[tuple[str, ...], dict[str, object]] = {}
    files = defaultdict(list)
    paths = sorted(path for path in folder.rglob("*") if path.is_file())
    with config.disable_value_validation():
        for path in paths:
            try:
                tags = dcmread(path, stop_before_pixels=True, specific_tags=_TAGS, force=True)
                values = {name: tags.get(name) for name in _TAGS}
            except Exception:  # whatever else lies in the folder fails in many ways
                continue
            if values["SeriesInstanceUID"] and values["Rows"]:
                key = *(str(values[name]) for name in _TAGS[:2]), str(values["PatientID"])
                firsts.setdefault(key, values)
                files[key].append(path)
    found = [_series(firsts[key], files[key]) for key in files]
    # dcm2niix reads some other formats too, such as Philips's PAR and REC.
    return sorted(found, key=lambda s: s.header.SeriesNumber or 0) or [Series(Sidecar(), "", paths)]


def _series(tags: dict[str, object], files: list[Path]) -> Series:
    words = {name: str(tags[name] or "") for name in _TAGS}
    number = int(words["SeriesNumber"]) if words["SeriesNumber"].isdecimal() else None
    return Series(
        Sidecar.model_validate(words | {"SeriesNumber": number}), words["StudyDate"], files
    )


def read_series(series: Series, folder: Path) -> list[Volume]:
    """Every image of it, in the order of its echoes."""
    import dcm2niix

    with TemporaryDirectory(prefix="pifon-") as scratch:
        linked = Path(scratch, "in")
        for path in series.files:
            (link := linked / path.relative_to(folder)).parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(path.absolute())
        linked.mkdir(exist_ok=True)
        options = [
            "-g",
            "i",
            "-b",
            "y",
            "-ba",
            "y",
            "-z",
            "n",
            "-d",
            "9",
            "-f",
            "%s",
            "-o",
            scratch,
        ]
        done = subprocess.run([dcm2niix.bin, *options, linked], capture_output=True)
        said = (done.stdout + done.stderr).decode(errors="replace")
        paths = Path(scratch).glob("*.nii")
        _check(series, folder, said, done.returncode)
        stacks = [_read(path, series) for path in sorted(paths, key=_natural)]
    if "coil variation" in said and max(map(len, stacks)) > 1:
        raise InputError(f"{series.name} has an image for each receive coil. Combine them first.")
    own = series.header.model_dump(include={"PatientID", "StudyInstanceUID"})
    own |= {"source": series.name, "name": ""}
    return [
        replace(v, address=series.name, path=folder, sidecar=v.sidecar.model_copy(update=own))
        for stack in stacks
        for v in stack
    ]


def _check(series: Series, folder: Path, said: str, status: int) -> None:
    for pattern, fault in _FAULTS.items():
        if re.search(pattern, said):
            raise InputError(f"{series.name} {fault}, as dcm2niix finds. Export it again, whole.")
    if status and not series.header.StudyInstanceUID:
        raise InputError(f"{folder} is a folder in which dcm2niix finds no images. Name a file.")
    if status:
        raise InputError(
            f"dcm2niix cannot convert all of {series.name} (its status is {status}). A file may be "
            "truncated or missing: export the series again."
        )


def _read(path: Path, series: Series) -> list[Volume]:
    try:
        return read_stack(str(path))
    except InputError as error:
        raise InputError(str(error).replace(str(path), series.name)) from None


def _natural(path: Path) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(9), path.stem)
