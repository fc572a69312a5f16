"""Reading the images at an address: FILE, FILE:/dataset, a DICOM FOLDER, or FOLDER:/series."""

from pathlib import Path

from pifon.data.errors import InputError, listed
from pifon.io.archive import as_folder, is_archive
from pifon.io.dicom import Series, find_series
from pifon.io.dicom_conversion import read_series
from pifon.io.kinds import kind_of
from pifon.io.volume import Volume, read_stack, read_volume, split_address

_MOST_SERIES = 4  # of one acquisition: magnitude, phase, real and imaginary
_MAGNITUDES = "magnitude image", "unknown"


def is_folder(address: str) -> bool:
    """Tell whether an address is that of DICOM files, in a folder or a zip file."""
    path = split_address(address)[0]
    return path.is_dir() or is_archive(path)


def read_images(address: str, *parts: str) -> list[Volume]:
    """Read all the images in a file, or those of one DICOM series.

    `parts` are kinds of image, such as "phase", in order of preference. Of a series, only the
    images of the first kind that it has are returned. If it has none of them, all are returned.
    """
    if not is_folder(address):
        return read_stack(address)
    path, number = split_address(address)
    with as_folder(path) as folder:
        volumes = read_series(_chosen(folder, find_series(folder), number, most=1)[0], folder)
    return next(filter(None, (_having(volumes, part) for part in parts)), volumes)


def read_image(address: str, *parts: str) -> Volume:
    """Read an address as `read_images` does, and refuse it if it holds more than one image."""
    if not is_folder(address):
        return read_volume(address)
    first, *others = read_images(address, *parts)
    if others:
        raise InputError(
            f"{first.address} holds {1 + len(others)} images, and nothing tells which is meant. "
            "Convert it with dcm2niix first, and name that image's file."
        )
    return first


def read_acquisition(address: str) -> dict[str, list[Volume]]:
    """Read one acquisition from DICOM files, and group its images by kind, such as "phase".

    The acquisition is a series together with the series that the scanner filed with it.
    """
    path, number = split_address(address)
    with as_folder(path) as folder:
        return _acquisition(folder, number)


def _acquisition(folder: Path, number: str) -> dict[str, list[Volume]]:
    """Do the work of `read_acquisition` in a folder. `number` names a series, or is empty."""
    every = find_series(folder)
    chosen = _chosen(folder, every, number, _MOST_SERIES)
    if not number and len({series.header.SeriesDescription for series in chosen}) > 1:
        raise _which(folder, every, "holds several series")
    named = [read_series(series, folder) for series in chosen]
    volumes = [volume for each in named for volume in each]
    for part in (("phase",), ("real part",), _MAGNITUDES):
        if sum(bool(_having(each, *part)) for each in named) > 1:
            raise _which(folder, every, "holds several series")
    # Some scanners file the magnitude in the same series, and some in the one before.
    for series in every if number and not _having(volumes, *_MAGNITUDES) else ():
        if _precedes(series, chosen[0]):
            volumes += _having(read_series(series, folder), *_MAGNITUDES)
    parts = {name: _having(volumes, name) for name in ("real part", "imaginary part")}
    parts["magnitude image"] = _having(volumes, *_MAGNITUDES)
    parts["phase"] = _having(volumes, "phase", "phase difference")
    if not parts["phase"] and not (parts["real part"] and parts["imaginary part"]):
        raise _which(folder, every, f"has no phase images {number and f'in series {number}'}")
    return parts


def _precedes(series: Series, other: Series) -> bool:
    """Tell whether `series` comes right before `other`, with the same study and description."""
    first, second = series.header, other.header
    is_alike = series.study == other.study and first.SeriesDescription == second.SeriesDescription
    return is_alike and first.SeriesNumber == (second.SeriesNumber or 0) - 1


def _having(volumes: list[Volume], *parts: str) -> list[Volume]:
    """Select the images whose kind is among `parts`."""
    return [volume for volume in volumes if kind_of(volume.sidecar, alone=False).part in parts]


def _chosen(folder: Path, every: list[Series], number: str, most: int) -> list[Series]:
    """Select the series with this number, or all the series if `number` is empty.

    The selection is refused if it is empty, spans several studies, or has more than `most` series.
    """
    chosen = [series for series in every if number in ("", str(series.header.SeriesNumber))]
    if len(studies := {series.study: series for series in chosen}) > 1:
        places = [
            f"that of {s.date or 'no date'} in {s.slices[0].path.parent}" for s in studies.values()
        ]
        raise InputError(
            f"{folder} holds {len(studies)} studies, of different patients or visits: "
            f"{listed(places)}. Name a folder that has only one."
        )
    if not chosen:
        raise _which(folder, every, f"has no series {number}")
    if number and len(chosen) > 1:
        raise InputError(
            f"{folder} has several series with the number {number}. Move the files of each series "
            "into a separate folder."
        )
    if len(chosen) > most:
        raise _which(folder, every, "holds several series")
    return chosen


def _which(folder: Path, every: list[Series], problem: str) -> InputError:
    """Build an error that states the problem, and lists the series that the user can choose."""
    return InputError(
        f"{folder} {problem.strip()}. It holds: {listed(every, 60)}. Name one as {folder}:/NUMBER."
    )
