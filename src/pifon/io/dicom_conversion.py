"""Converting a series of DICOM files to volumes, by dcm2niix."""

import re
import subprocess
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from tempfile import TemporaryDirectory

from pifon.data.errors import InputError
from pifon.io.dicom import Series, Slice, stacks_of
from pifon.io.volume import Volume, read_stack

# These make dcm2niix ignore the user's defaults, and write an anonymous sidecar for each image.
_OPTIONS = ["-g", "i", "-b", "y", "-ba", "y", "-z", "n", "-d", "9", "-f", "%s"]
# What dcm2niix says of a series that it converts wrongly or in part, often with a status of 0.
_FAULTS = {
    "Interslice distance varies|Missing images": "lacks slices, or has them unevenly spaced",
    "not large enough|Unable to load|[Cc]orrupt": "has a file that is truncated or damaged",
}
_HARMLESS = re.compile(r".*(slice.?tim|timing).*", re.I)  # XA's slice timing is called "corrupted"


def read_series(series: Series, folder: Path) -> list[Volume]:
    """Read every image of a series, in the order of its echoes and then of its repeats."""
    named = [
        (name, volume, stack[0].coil)
        for stack in stacks_of(series)
        for name, volume in _converted(stack, series, folder)
    ]
    own = series.header.model_dump(include={"PatientID", "StudyInstanceUID"})
    own |= {"source": series.name, "name": ""}
    are_coils = len({coil for _, _, coil in named}) > 1
    return [
        replace(
            volume,
            address=series.name,
            path=folder,
            sidecar=volume.sidecar.model_copy(update=own | {"coil": coil * are_coils}),
        )
        for _, volume, coil in sorted(named, key=lambda each: each[0])
    ]


def _converted(slices: list[Slice], series: Series, folder: Path) -> list[tuple[str, Volume]]:
    """Convert one stack of slices with dcm2niix, and return each image with its name.

    dcm2niix chooses the names, and they sort in the order of the echoes.
    """
    import dcm2niix

    with TemporaryDirectory(prefix="pifon-") as scratch:
        (files := Path(scratch, "in")).mkdir()
        # dcm2niix stacks slices by their numbers, which channels may have in any order.
        slices = sorted(slices, key=lambda each: (each.image, each.height or 0))
        is_ordered = all(
            _is_monotonic(list(each)) for _, each in groupby(slices, lambda s: s.image)
        )
        for number, each in enumerate(slices, 1):
            (target := files / each.path.relative_to(folder)).parent.mkdir(
                parents=True, exist_ok=True
            )
            if not (each.tags and _rewritten(each, target, series, None if is_ordered else number)):
                target.symlink_to(each.path.absolute())
        done = subprocess.run([dcm2niix.bin, *_OPTIONS, "-o", scratch, files], capture_output=True)
        said = (done.stdout + done.stderr).decode(errors="replace").replace(str(files), "")
        _check(series, folder, _HARMLESS.sub("", said), done.returncode)
        found = [(_natural(p), v) for p in Path(scratch).glob("*.nii") for v in _read(p, series)]
    if "coil variation" in said and len({name for name, _ in found}) < len(found):
        raise InputError(
            f"{series.name} has an image for each receive coil, and no tag tells them apart."
        )
    return found


def _is_monotonic(slices: list[Slice]) -> bool:
    """Tell whether the instance numbers only rise, or only fall, along the stack."""
    numbers = [int(each.tags["InstanceNumber"] or 0) for each in slices if each.height is not None]
    return sorted(numbers) in (numbers, numbers[::-1])


def _rewritten(each: Slice, target: Path, series: Series, number: int | None) -> bool:
    """Write an uncompressed copy of a DICOM file to `target`, if dcm2niix needs that.

    A copy is needed if dcm2niix may not decode the file, if the file's series UID differs from that
    of its series, or if it gets a new instance `number`. Return whether a copy was written.
    """
    from pydicom import dcmread, uid

    awkward = {*uid.JPEG2000TransferSyntaxes, uid.RLELossless, uid.DeflatedExplicitVRLittleEndian}
    common = series.slices[0].tags["SeriesInstanceUID"]
    is_plain = each.tags["TransferSyntaxUID"] not in awkward
    if is_plain and each.tags["SeriesInstanceUID"] == common and number is None:
        return False
    try:
        file = dcmread(each.path, force=True)
        file.SeriesInstanceUID = common
        file.InstanceNumber = number or each.tags["InstanceNumber"]
        if not is_plain:
            if each.tags["TransferSyntaxUID"].is_compressed:
                file.decompress(generate_instance_uid=False)
            file.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        file.save_as(target)
    except Exception:  # each decoder has errors of its own, and dcm2niix may yet succeed
        target.unlink(missing_ok=True)
        return False
    return True


def _check(series: Series, folder: Path, said: str, status: int) -> None:
    """Refuse the series if the output or the exit status of dcm2niix shows a fault."""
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
    """Pad the numbers in a file's name with zeros, so that echo 2 sorts before echo 10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(9), path.stem)
