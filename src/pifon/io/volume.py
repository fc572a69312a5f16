"""One array from a user's file, given as FILE or FILE:/dataset."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from itertools import islice
from pathlib import Path

import numpy as np

from pifon.data.errors import InputError
from pifon.data.grid import Grid
from pifon.data.voxels import finite_or_zero
from pifon.io.formats import Entry, reader_for
from pifon.io.nifti import Geometry
from pifon.io.sidecar import Sidecar, dangling, read_sidecar

MOST_VOXELS = 2**27
_MOST_IMAGES = 256  # along a fourth axis
# A header's scaling may leave a label this far from a whole number, equally in all its voxels.
_NEARLY_WHOLE = 0.25


@dataclass(frozen=True, eq=False)
class Volume:
    """A slice or a volume, in floating point, with what its header and sidecar say."""

    address: str
    path: Path
    array: np.ndarray
    geometry: Geometry | None
    sidecar: Sidecar = field(default_factory=Sidecar)

    @property
    def grid(self) -> Grid | None:
        """The grid on which viewers show the image, or None if the file has no geometry."""
        frame = self.geometry and self.geometry.frame
        return frame and Grid(self.array.shape, frame.in_metres(), frame)

    def as_real(self) -> np.ndarray:
        """Return the array, and refuse it if it is complex."""
        if np.iscomplexobj(self.array):
            raise InputError(
                f"{self.address} is complex. Give a scanner's complex image as --phase, and only "
                "a map of the transmit field itself as --b1."
            )
        return self.array

    def as_mask(self) -> np.ndarray:
        """Convert the image to a boolean mask.

        Whole numbers are inside if they are positive. Fractions are inside if they exceed half of
        the largest value.
        """
        values = finite_or_zero(self.as_real())
        whole = _whole_numbers(values)
        return values > values.max() / 2 if whole is None or not whole.any() else whole > 0

    def as_labels(self) -> np.ndarray:
        """Convert the image to integer labels, and refuse it if it holds fractions."""
        whole = _whole_numbers(finite_or_zero(self.as_real()))
        if whole is None:
            raise InputError(
                f"{self.address} holds fractions, but labels must be whole numbers. Resample "
                "labels by nearest neighbours, and give probabilities as --fractions."
            )
        return whole


def is_whole(values: np.ndarray) -> bool:
    """Tell whether every value lies within 0.001 of a whole number."""
    rounded = values.round()
    return np.array_equal(values, rounded) or bool(np.all(np.abs(values - rounded) < 1e-3))


def _whole_numbers(values: np.ndarray) -> np.ndarray | None:
    """Round the values to integers, or return None if they are truly fractions."""
    if not is_whole(values):
        distinct = np.unique(values)
        far = np.abs(distinct - distinct.round()).max()
        one_each = len(np.unique(distinct.round())) == len(distinct)
        if far > (_NEARLY_WHOLE if one_each else _NEARLY_WHOLE / 10):
            return None
    return values.round().astype(np.int32 if max(values.max(), -values.min()) < 2**31 else np.int64)


def read_volume(address: str) -> Volume:
    """Read one slice or volume, and refuse a file that holds several."""
    first, *others = read_stack(address)
    if others:
        raise InputError(
            f"{address} has shape {(*first.array.shape, 1 + len(others))}: several channels, "
            "echoes or time points. Combine them, or save the one to use. Transmit channels need "
            "--phase-kind relative, and a phase's receive coils need --combine-coils."
        )
    return first


@contextmanager
def opened(address: str) -> Iterator[Entry]:
    """Open the array at an address, reading only its header, and report failures as InputError."""
    path, name = split_address(address)
    if path.is_dir():
        raise InputError(f"{address} is a folder. Name a file in it.")
    try:
        with reader_for(path)(path) as entries:
            yield _choose(path, name, entries)
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{path}: permission denied.") from None
    except FileNotFoundError as error:  # the other file of a .hdr and .img pair is missing
        raise InputError(f"{path} cannot be read without {error.filename or error}.") from None
    except MemoryError:
        raise InputError(f"{path} does not fit into the memory. Crop it.") from None
    except Exception as error:  # each library has its own many errors for a broken file
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(
            f"{path} is truncated, or of a kind that pifon cannot read ({cause})."
        ) from None


def read_stack(address: str) -> list[Volume]:
    """Read a file as a list of volumes: a single volume, or all those along its fourth axis."""
    with opened(address) as entry:
        path = split_address(address)[0]
        shape = _checked_shape(address, entry.shape)
        array = entry.read()
    if array.dtype.kind not in "biufc":
        raise InputError(f"{address} holds {array.dtype}, not numbers.")
    array = array.astype(complex if array.dtype.kind == "c" else float).reshape(shape)
    sidecar = read_sidecar(path)
    arrays = np.moveaxis(array, -1, 0) if array.ndim > 3 else [array]
    if len(arrays) > 1 and isinstance(sidecar.EchoTime, float):
        sidecar = sidecar.model_copy(update={"stack_time": sidecar.EchoTime})
    return [
        Volume(address, path, each, entry.geometry, sidecar.model_copy(update={"EchoTime": time}))
        for each, time in zip(arrays, _echo_times(sidecar, len(arrays)), strict=True)
    ]


def with_stack_times(volumes: list[Volume]) -> list[Volume]:
    """Give each image its file's echo time, if files with several images differ in that time.

    Each of those files then holds the repeats of one echo.
    """
    if len({volume.sidecar.stack_time for volume in volumes} - {None}) < 2:
        return volumes
    times = [volume.sidecar.EchoTime or volume.sidecar.stack_time for volume in volumes]
    return [
        replace(volume, sidecar=volume.sidecar.model_copy(update={"EchoTime": time}))
        for volume, time in zip(volumes, times, strict=True)
    ]


def _echo_times(sidecar: Sidecar, count: int) -> Sequence[float | None]:
    """Return an echo time in s for each of `count` images, or None for each if they are unknown."""
    times = [sidecar.EchoTime] if isinstance(sidecar.EchoTime, float) else sidecar.EchoTime
    # One time for a whole stack may be only its first echo's.
    return times if times and len(times) == count else [None] * count


def split_address(address: str) -> tuple[Path, str]:
    """Split FILE:/dataset into the file's path and the dataset's name.

    A colon ends the path only if that file exists, since a file's name may hold colons too.
    """
    for end in [len(address), *(i for i, letter in enumerate(address) if letter == ":")]:
        if end and (path := Path(address[:end]).expanduser()).exists():
            return path, address[end + 1 :].strip("/")
    path = Path(address).expanduser()
    if path.is_symlink():
        raise InputError(dangling(path))
    alike = get_close_matches(path.name, [each.name for each in path.parent.glob("*")], 1, 0.8)
    advice = f"Did you mean {alike[0]}?" if alike else "Check its name and its folder."
    raise InputError(f"{address}: no such file. {advice}")


def _choose(path: Path, name: str, entries: dict[str, Entry]) -> Entry:
    """Select the dataset called `name`, or the file's only image if `name` is empty."""
    if name in entries:
        return entries[name]
    # Numbers and vectors that are stored beside an image do not make the choice ambiguous.
    images = [entry for entry in entries.values() if sum(n > 1 for n in entry.shape) > 1]
    if not name and len(images) == 1:
        return images[0]
    listed = ", ".join(f"/{key} {entry.shape}" for key, entry in islice(entries.items(), 40))
    problem = f"has no dataset /{name}" if name else f"needs a dataset's name, as {path.name}:/name"
    raise InputError(f"{path} {problem}. It holds: {listed or 'no arrays'}.")


def _checked_shape(address: str, stored: tuple[int, ...]) -> tuple[int, ...]:
    """Drop spare axes of length 1 from a shape, and refuse a shape that pifon cannot use."""
    shape = [int(size) for size in stored]
    if math.prod(shape) > MOST_VOXELS:
        raise InputError(
            f"{address} has shape {tuple(shape)}: too large, with more than 2^27 voxels. Crop it."
        )
    for end in (-1, 0):
        while len(shape) > 3 and shape[end] == 1:
            del shape[end]
    if len(shape) == 5 and shape[3] == 1:  # NIfTI keeps vectors on its fifth axis
        del shape[3]
    if len(shape) > 4 or (len(shape) == 4 and shape[3] > _MOST_IMAGES):
        raise InputError(
            f"{address} has shape {stored}: several channels, echoes or time points. Combine "
            "them, or save the one to use."
        )
    if sum(size > 1 for size in shape[:3]) < 2 or 0 in shape:
        raise InputError(f"{address} has shape {stored}, which is neither a slice nor a volume.")
    return tuple(shape)
