"""A reader for each file format. It lists a file's arrays, if possible without loading them."""

import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import h5py
import nibabel
import numpy as np

from pifon.data.errors import InputError
from pifon.data.grid import NiftiFrame
from pifon.io.nifti import Geometry, geometry_of


class Entry(NamedTuple):
    """An array in a file: its shape from the header, and the function that reads it."""

    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]
    geometry: Geometry | None = None


Contents = Iterator[dict[str, Entry]]  # by dataset name, with no leading slash


@contextmanager
def _nifti(path: Path) -> Contents:
    """Open a NIfTI or Analyze image."""
    image: Any = nibabel.load(path, mmap=False)
    read = partial(np.asarray, image.dataobj)  # which applies the scaling
    yield {"": Entry(image.shape, read, geometry_of(image.header))}


@contextmanager
def _freesurfer(path: Path) -> Contents:
    image: Any = nibabel.load(path, mmap=False)
    frame = NiftiFrame(image.affine.tolist(), "mm", code=1)
    yield {"": Entry(image.shape, partial(np.asarray, image.dataobj), Geometry(frame, frame))}


@contextmanager
def _hdf5(path: Path, matlab: bool = False) -> Contents:
    """Open an HDF5 or MATLAB v7.3 file, and list its numeric arrays by name."""
    entries: dict[str, Entry] = {}

    def read(dataset: h5py.Dataset) -> np.ndarray:
        array = dataset[()]
        if parts := {name.lower()[0]: name for name in array.dtype.names or ()}:
            if set(parts) != {"r", "i"}:
                raise InputError(f"{path}:{dataset.name} is a table, not real and imaginary parts.")
            array = array[parts["r"]] + 1j * array[parts["i"]]
        return array.T if matlab else array  # MATLAB stores its axes in reverse

    def add(name: str) -> None:
        item = file.get(name)
        if isinstance(item, h5py.Dataset) and item.shape and not name.startswith("#"):
            is_text = item.dtype.kind in "OSU" or item.attrs.get("MATLAB_class") == b"char"
            if not is_text:
                entries[name] = Entry(item.shape[:: -1 if matlab else 1], partial(read, item))

    # Through a stream, HDF5 takes no lock, so another reader of the file is no obstacle.
    with path.open("rb") as stream, h5py.File(stream, "r") as file:
        file.visit_links(add)
        yield entries


@contextmanager
def _matlab5(path: Path) -> Contents:
    """Open a MATLAB v5 file, and list its numeric arrays by name, with those in structs."""
    from scipy.io import loadmat, whosmat

    def read(name: str) -> Any:
        return loadmat(path, variable_names=[name], appendmat=False)[name]

    def fields(name: str, value: Any) -> Iterator[tuple[str, Entry]]:
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                yield from fields(f"{name}/{field}", value[field].item())
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
            yield name, Entry(value.shape, partial(np.asarray, value))

    entries: dict[str, Entry] = {}
    try:
        listed = whosmat(path, appendmat=False)
    except (TypeError, ValueError):  # `whosmat` fails on a MATLAB `string`; `loadmat` does not
        listed = []
        for name, value in loadmat(path, appendmat=False).items():
            entries.update({} if name.startswith("__") else fields(name, value))
    for name, shape, kind in listed:
        if kind == "struct":  # its header does not tell its fields
            entries.update(fields(name, read(name)))
        elif kind not in ("char", "cell", "sparse", "object", "opaque", "function"):
            entries[name] = Entry(shape, partial(read, name))
    yield entries


def _npy_entry(open_file: Callable[[], IO[bytes]]) -> Entry:
    """Read the shape from a .npy header, and leave the array to be loaded later."""

    def read() -> np.ndarray:
        with open_file() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    with open_file() as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        return Entry(header(file)[0], read)


@contextmanager
def _npy(path: Path) -> Contents:
    yield {"": _npy_entry(lambda: path.open("rb"))}


@contextmanager
def _npz(path: Path) -> Contents:
    with zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        yield {name[:-4]: _npy_entry(partial(archive.open, name)) for name in members}


def reader_for(path: Path) -> Callable[[Path], Any]:
    """Choose a file's reader by its first bytes, or for NIfTI and FreeSurfer by its name."""
    with path.open("rb") as file:
        start = file.read(132)
    if is_dicom(path):
        raise InputError(f"{path} is DICOM. Name the folder that holds its whole series.")
    if path.name.lower().endswith((".nii", ".nii.gz", ".hdr", ".img", ".hdr.gz", ".img.gz")):
        return _nifti
    if path.suffix.lower() in (".mgz", ".mgh"):
        return _freesurfer
    readers: list[tuple[bytes, Callable[[Path], Any]]] = [
        (b"MATLAB 7.3", partial(_hdf5, matlab=True)),
        (b"MATLAB", _matlab5),
        (b"\x93NUMPY", _npy),
        (b"PK", _npz),
    ]
    for magic, reader in readers:
        if start.startswith(magic):
            return reader
    if h5py.is_hdf5(path):
        return partial(_hdf5, matlab=path.suffix.lower() == ".mat")
    raise InputError(f"{path} is truncated, or is none of NIfTI, HDF5, MATLAB, .npy and .npz.")


def is_dicom(path: Path) -> bool:
    """Tell whether a file is DICOM, by its extension or by its first bytes."""
    with path.open("rb") as file:
        return path.suffix.lower() in (".dcm", ".ima") or file.read(132)[128:] == b"DICM"
