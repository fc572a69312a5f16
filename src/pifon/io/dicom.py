"""Sorting a folder of DICOM files into series and stacks of slices, by the files' tags."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pifon.data.errors import InputError
from pifon.io.kinds import kind_of
from pifon.io.sidecar import Sidecar

_OF_SERIES = ["SeriesInstanceUID", "SeriesNumber", "SeriesDescription", "ImageType", "Rows"]
_OF_SERIES += ["StudyInstanceUID", "StudyDate", "PatientID"]
_OF_SLICE = ["SOPInstanceUID", "InstanceNumber", "AcquisitionNumber", "EchoTime", "ImageComments"]
_OF_SLICE += ["ImagePositionPatient", "ImageOrientationPatient", "NumberOfFrames"]
_COIL = [(0x0051, 0x100F), (0x0021, 0x114F)]  # Siemens's private tags, before XA and since
_GE_PART = 0x0043, 0x102F  # GE's private tag that says magnitude, phase, real or imaginary
_UNEVEN = 0.1  # the allowed variation of the slice spacing, as a fraction of its median


class Slice(NamedTuple):
    """One DICOM file. An enhanced or mosaic file holds many slices."""

    path: Path
    tags: dict[str, Any]
    height: float | None  # mm along the slices' normal, if it is one slice
    coil: str
    image: tuple[str, ...]  # its image type, echo and so on, by which dcm2niix tells images apart


class Series(NamedTuple):
    """A DICOM series. Its `header` and `date` come from its first file."""

    header: Sidecar
    date: str
    slices: list[Slice]

    @property
    def name(self) -> str:
        """The series' name in messages. The folder's name is avoided: it may name the patient."""
        return f"DICOM series {self.header.SeriesNumber or 'with no number'}"

    @property
    def study(self) -> tuple[str, str]:
        """The patient's ID and the study's UID, which together identify the study."""
        return self.header.PatientID, self.header.StudyInstanceUID

    def __str__(self) -> str:
        part = kind_of(self.header).part.removesuffix(" image")
        return f"{self.header.SeriesNumber} ({self.header.SeriesDescription or 'no name'}, {part})"


def find_series(folder: Path) -> list[Series]:
    """List the series that hold images, in the order of their numbers."""
    paths = sorted(_files_in(folder))
    slices = [*filter(None, map(_slice_of, paths))]
    sizes = Counter(each.tags["SeriesInstanceUID"] for each in slices)
    groups: dict[tuple[str, ...], dict[str, Slice]] = defaultdict(dict)
    for each in slices:
        uid = each.tags["SeriesInstanceUID"]
        # Siemens XA's classic export may give each slice a series of its own.
        is_alone = sizes[uid] == 1 and each.height is not None
        names = "StudyInstanceUID", "PatientID", "SeriesNumber"
        key = *(str(each.tags[name]) for name in names), "" if is_alone else str(uid)
        twin = str(each.tags["SOPInstanceUID"] or each.path), each.height, each.image
        groups[key].setdefault(str(twin), each)  # a second copy of a file is no second slice
    found = [_series(list(group.values())) for group in groups.values()]
    # dcm2niix reads some other formats too, such as Philips's PAR and REC.
    others = Series(Sidecar(), "", [Slice(path, {}, None, "", ()) for path in paths])
    return sorted(found, key=lambda series: series.header.SeriesNumber or 0) or [others]


def _files_in(folder: Path) -> Iterator[Path]:
    """Yield every file below a folder. Links are followed, but no folder is visited twice."""
    seen = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        if (place := Path(parent).resolve()) in seen:
            folders.clear()
            continue
        seen.add(place)
        yield from (path for name in names if (path := Path(parent, name)).is_file())


def _slice_of(path: Path) -> Slice | None:
    """Read the tags of one file, or return None if the file is not a DICOM image."""
    from pydicom import config, dcmread

    names = _OF_SERIES + _OF_SLICE
    wanted: list[Any] = [*names, *_COIL, _GE_PART]
    try:
        with config.disable_value_validation():
            file = dcmread(path, stop_before_pixels=True, specific_tags=wanted, force=True)
            tags = {name: file.get(name) for name in names}
            tags["TransferSyntaxUID"] = file.file_meta.get("TransferSyntaxUID")
            private = [str(file[tag].value) if tag in file else "" for tag in (*_COIL, _GE_PART)]
    except Exception:  # files that are not DICOM raise errors of many kinds
        return None
    if not (tags["SeriesInstanceUID"] and tags["Rows"]):
        return None
    height, axes = None, tags["ImageOrientationPatient"]
    is_placed = np.size(axes) == 6 and np.size(tags["ImagePositionPatient"]) == 3
    if (
        is_placed
        and "MOSAIC" not in str(tags["ImageType"])
        and int(tags["NumberOfFrames"] or 1) == 1
    ):
        normal = np.cross(*np.array(axes, float).reshape(2, 3))
        height = round(float(normal @ np.array(tags["ImagePositionPatient"], float)), 2)
        axes = np.round(normal, 2).tolist()
    image = str(tags["ImageType"]), str(tags["EchoTime"]), private[-1], str(axes), str(tags["Rows"])
    return Slice(path, tags, height, private[0] or private[1], image)


def _series(slices: list[Slice]) -> Series:
    words = {name: str(slices[0].tags[name] or "") for name in _OF_SERIES}
    number = int(words["SeriesNumber"]) if words["SeriesNumber"].isdecimal() else None
    header = Sidecar.model_validate(words | {"SeriesNumber": number})
    return Series(header, words["StudyDate"], slices)


def stacks_of(series: Series) -> list[list[Slice]]:
    """Split a series into stacks, in each of which no image has two slices at one position.

    The stacks are the series' repeats, receive coils or transmit channels, which dcm2niix may
    otherwise mix up. A series whose slices are missing or unevenly spaced is refused.
    """
    places: dict[tuple[str, ...], dict[float, list[Slice]]] = defaultdict(lambda: defaultdict(list))
    for each in series.slices:
        if each.height is None:
            return [series.slices]
        places[each.image][each.height].append(each)
    stacks = defaultdict(list)
    for by_height in places.values():
        gaps = np.diff(sorted(by_height))
        is_even = not len(gaps) or np.ptp(gaps) < _UNEVEN * np.median(gaps)
        if not is_even or len({len(each) for each in by_height.values()}) > 1:
            raise InputError(
                f"{series.name} lacks slices, or has them unevenly spaced. Export it again, whole."
            )
        comments = [{str(s.tags["ImageComments"]) for s in each} for each in by_height.values()]
        names_images = all(each == comments[0] for each in comments)
        for alike in by_height.values():
            for rank, each in enumerate(sorted(alike, key=lambda s: _order(s, names_images))):
                stacks[rank].append(each)
    return list(stacks.values())


def _order(each: Slice, by_comment: bool) -> tuple[Any, ...]:
    """Return the key that sorts the slices at one position by coil, channel and number.

    Siemens names a transmit channel in the image comment, and a receive coil in a private tag.
    """
    tags = each.tags
    comment = str(tags["ImageComments"]) if by_comment else ""
    numbers = (int(tags[name] or 0) for name in ("AcquisitionNumber", "InstanceNumber"))
    return len(each.coil), each.coil, len(comment), comment, *numbers
