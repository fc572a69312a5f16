"""From the files of `--b1-map` to a map of |B1+|, and checks that it behaves like one."""

import re
from dataclasses import replace

import numpy as np

from pifon.data.errors import InputError
from pifon.data.image import Image
from pifon.data.remarks import Remark
from pifon.io.geometry import index_map
from pifon.io.images import read_image, read_images
from pifon.io.kinds import kind_of
from pifon.io.volume import Volume
from pifon.preprocess.anatomy.companions import on_grid
from pifon.preprocess.reading.placing import Placer

_PARTS = "B1+ map", "magnitude image"
_RF_MAP_OFFSET = 2048  # of Siemens's rf_map
_FILLED = 0.02  # of the array, which a constant filling of the air takes at least
_DARKEST = 0.08  # of a double-angle image's bright voxels: in darker voxels the ratio is noise
_CONSTANT = 1e-3  # of the median, between the 5th and the 95th percentile
_CLIPPED = 0.2  # of the body


def read_b1_volume(addresses: list[str], notes: list[str]) -> Volume:
    """Read one B1+ map, or compute it from the two images of the double-angle method."""
    volumes = [volume for address in addresses for volume in read_images(address, *_PARTS)]
    if len(volumes) == 1:
        return volumes[0]
    angles = [volume.sidecar.FlipAngle or 0 for volume in volumes]
    if (
        len(volumes) == 2
        and min(angles) > 0
        and np.isclose(max(angles), 2 * min(angles), rtol=0.01)
    ):
        notes.append(
            f"the B1+ map is computed from the images at {min(angles):g}° and {max(angles):g}°"
        )
        return _double_angle(*(volumes[n] for n in np.argsort(angles)))
    if len(addresses) == 1:
        return read_image(addresses[0], *_PARTS)  # which refuses several images, and says why
    raise InputError(
        f"{len(addresses)} files are given as the B1+ map. A double-angle pair needs the "
        "FlipAngle in its sidecars, and transmit channels need --phase-kind relative."
    )


def _double_angle(single: Volume, double: Volume) -> Volume:
    """Compute the flip angle α in rad from two images, acquired at α and at 2α.

    With full relaxation, S(2α) / S(α) = 2 cos α (Insko and Bolinger 1993).
    """
    if index_map(double, single) is not None:
        raise InputError(f"{single.address} and {double.address} must share one grid.")
    first, second = np.abs(single.array), np.abs(double.array)
    has_signal = first > _DARKEST * np.nanpercentile(first, 99)
    ratio = second / np.where(has_signal, 2 * first, np.nan)
    # The sidecar describes the raw image, which would look like no B1+ map.
    facts = single.sidecar.model_dump(include={"ImagingFrequency", "PatientID", "source"})
    sidecar = type(single.sidecar)(**facts)
    return replace(single, array=np.arccos(np.where(ratio < 1, ratio, np.nan)), sidecar=sidecar)


def check_positive(volume: Volume) -> None:
    """Refuse a B1+ map that is negative in much of the image, as a phase is."""
    if np.sum(volume.as_real() < 0) > 0.3 * np.sum(np.abs(volume.array) > 0):
        raise InputError(
            f"{volume.address} has many negative values, so it cannot be a B1+ map. If it is the "
            "phase, give it as --phase."
        )


def placed_b1_map(volume: Volume, placer: Placer) -> Image:
    """Lay the map on the scan's frame, with NaN where it has no value."""
    values = volume.as_real()
    check_positive(volume)
    if (kind := kind_of(volume.sidecar)).part in ("phase", "B0 field map", "phase difference"):
        text = f"{volume.address} is taken as a B1+ map, but is {kind}."
        placer.warnings.append(Remark("wrong-kind-of-image", text))
    return placer.placed(volume, np.where(values > 0, values, np.nan))


def checked_b1_map(b1_map: Image, volume: Volume, mask: np.ndarray, placer: Placer) -> Image:
    """Warn of a B1+ map that is constant, clipped or offset, and remove a known offset."""
    values = on_grid(b1_map, placer.grid, order=0)[mask]
    if not len(values := values[np.isfinite(values)]):
        return b1_map
    low, median, high = np.percentile(values, [5, 50, 95])
    air = volume.array.flat[0]
    is_filled = np.mean(volume.array == air) > _FILLED and np.mean(values == air) < 0.5
    is_rf_map = volume.sidecar.describes("rf_?map") or re.search("TB1RFM", volume.sidecar.name)
    problem = ""
    if high - low < _CONSTANT * median:
        problem = "is constant in the body, as a mask is. The permittivity from it means nothing"
    elif np.mean(values == values.max()) > max(_CLIPPED, 3 / len(np.unique(values))):
        problem = f"is clipped at {values.max():g} in much of the body, which spoils both maps"
    elif low > _RF_MAP_OFFSET and (is_rf_map or (is_filled and air == _RF_MAP_OFFSET)):
        text = (
            f"{volume.address} is stored above an offset of {_RF_MAP_OFFSET}, as Siemens's rf_map "
            "is. That offset is subtracted."
        )
        placer.warnings.append(Remark("b1-map", text))
        above = b1_map.values - _RF_MAP_OFFSET
        return b1_map._replace(values=np.where(above > 0, above, np.nan))
    elif is_filled and 0.1 * median < air < values.min() - (high - low) / 10:
        problem = (
            f"is {air:g} in the air, and higher throughout the body. If that is an offset, "
            "subtract it, since it makes the permittivity too low"
        )
    if problem:
        placer.warnings.append(Remark("b1-map", f"The B1+ map {volume.address} {problem}."))
    return b1_map
