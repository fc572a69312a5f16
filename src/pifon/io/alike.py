"""Checks, from headers and sidecars, that images may be combined."""

import numpy as np

from pifon.data.errors import InputError
from pifon.io.geometry import index_map
from pifon.io.kinds import family_of
from pifon.io.volume import Volume

_KEYS = {
    "PatientID": "are of different patients",
    "StudyInstanceUID": "are of different studies",
    "ReceiveCoilName": "are from different receive coils",
}
_SAME_FIELD = 1e-3  # the relative difference in frequency that one scanner may have


def check_alike(volumes: list[Volume]) -> None:
    """Refuse images that are too different to be averaged or stacked.

    This compares only their grids and sidecars. `preprocess` checks the values of repeats.
    """
    first = volumes[0]
    for volume in volumes[1:]:
        same_kind = np.iscomplexobj(volume.array) == np.iscomplexobj(first.array)
        if index_map(volume, first) is not None or not same_kind:
            raise InputError(
                f"{volume.address} and {first.address} differ in grid or kind, so they cannot be "
                "combined. Give images that have the same voxels, and are all real or all complex."
            )
        if difference := _difference(volume, first):
            names = f"{volume.address} and {first.address}"
            names = f"The images of {first.address}" if volume.address == first.address else names
            raise InputError(f"{names} {difference}.")


def of_another_patient(volume: Volume, other: Volume) -> bool:
    """Tell whether the sidecars of two images name different patients."""
    return _differ(volume, other, "PatientID")


def _difference(volume: Volume, other: Volume) -> str | None:
    """Say how the sidecars of two images contradict each other, or return None."""
    for key, meaning in _KEYS.items():
        if _differ(volume, other, key):
            return f"{meaning} (by {key})"
    one, two = volume.sidecar.ImagingFrequency, other.sidecar.ImagingFrequency
    if one and two and abs(one / two - 1) > _SAME_FIELD:
        return "are from different scanners (by ImagingFrequency)"
    families = sorted({family_of(each.sidecar) for each in (volume, other)} - {"unknown"})
    return f"are of different sequences: {' and '.join(families)}" if len(families) > 1 else None


def _differ(volume: Volume, other: Volume, key: str) -> bool:
    """Tell whether both sidecars have a value for `key`, and the two values differ."""
    return len({getattr(each.sidecar, key) for each in (volume, other)} - {""}) > 1
