"""Whether images may be combined, by their headers and sidecars."""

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
_SAME_FIELD = 1e-3  # of the frequency


def check_alike(volumes: list[Volume]) -> None:
    """Before they are averaged or stacked. `preprocess.repeats` checks their values."""
    first = volumes[0]
    for volume in volumes[1:]:
        same_kind = np.iscomplexobj(volume.array) == np.iscomplexobj(first.array)
        if index_map(volume, first) is not None or not same_kind:
            raise InputError(f"{volume.address} and {first.address} differ in grid or kind.")
        if difference := _difference(volume, first):
            names = f"{volume.address} and {first.address}"
            names = f"The images of {first.address}" if volume.address == first.address else names
            raise InputError(f"{names} {difference}.")


def of_another_patient(volume: Volume, other: Volume) -> bool:
    return _differ(volume, other, "PatientID")


def _difference(volume: Volume, other: Volume) -> str | None:
    for key, meaning in _KEYS.items():
        if _differ(volume, other, key):
            return f"{meaning} (by {key})"
    one, two = volume.sidecar.ImagingFrequency, other.sidecar.ImagingFrequency
    if one and two and abs(one / two - 1) > _SAME_FIELD:
        return "are from different scanners (by ImagingFrequency)"
    families = sorted({family_of(each.sidecar) for each in (volume, other)} - {"unknown"})
    return f"are of different sequences: {' and '.join(families)}" if len(families) > 1 else None


def _differ(volume: Volume, other: Volume, key: str) -> bool:
    return len({getattr(each.sidecar, key) for each in (volume, other)} - {""}) > 1
