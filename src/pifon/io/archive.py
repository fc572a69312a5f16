"""Unpacking a zip file of DICOM files, as a hospital's image archive exports it."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from pifon.data.errors import InputError

MOST_FILES, MOST_BYTES = 100_000, 8 * 10**9  # limits on what is unpacked
_CHUNK = 2**20  # bytes


def is_archive(path: Path) -> bool:
    """Tell whether a file is a zip archive. NumPy's .npz files do not count as archives."""
    try:
        with zipfile.ZipFile(path) as archive:
            return path.suffix != ".npz" and not any(n.endswith(".npy") for n in archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return path.suffix.lower() == ".zip"


@contextmanager
def as_folder(path: Path) -> Iterator[Path]:
    """Yield a folder unchanged, or unpack a zip file into a temporary folder and yield that."""
    if path.is_dir():
        yield path
        return
    with TemporaryDirectory(prefix="pifon-") as scratch:
        try:
            _unpack(path, Path(scratch))
            yield Path(scratch)
        except InputError as error:
            raise InputError(str(error).replace(scratch, str(path))) from None


def _unpack(path: Path, folder: Path) -> None:
    """Unpack a zip file's entries into `folder` under numbers, unless they exceed the limits."""
    too_large = InputError(
        f"{path} holds more than {MOST_FILES:,} files or {MOST_BYTES / 1e9:g} GB. Unpack the "
        "series that you need, and name its folder."
    )
    try:
        with zipfile.ZipFile(path) as archive:
            entries = [entry for entry in archive.infolist() if not entry.is_dir()]
            # The zipfile module reads no more of an entry than its stated size.
            if len(entries) > MOST_FILES or sum(entry.file_size for entry in entries) > MOST_BYTES:
                raise too_large
            if any(entry.filename.lower().endswith((".nii", ".nii.gz")) for entry in entries):
                raise InputError(f"{path} holds NIfTI files. Unpack it, and name one of them.")
            for number, entry in enumerate(entries):
                # The entries' own names are never used, so none can lead out of the folder.
                with archive.open(entry) as source, (folder / f"{number:06}").open("wb") as target:
                    while chunk := source.read(_CHUNK):
                        target.write(chunk)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError) as error:
        raise InputError(f"{path} cannot be unpacked ({error}). Unpack it yourself.") from None
