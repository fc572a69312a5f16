"""What a result keeps of its scan, so that it can be drawn, compared and described on its own."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from pifon import __version__
from pifon.analysis.sides import with_other_sides
from pifon.data.legend import Legend
from pifon.data.maps import Maps
from pifon.data.measurement import Measurement
from pifon.methods.base import Task

_MARGIN = 0.008  # m around the body in which the anatomy is kept. A face lies further out
_INPUTS = {
    "magnitude": "B1+ map",
    "image": "magnitude image",
    "reference": "anatomical image",
    "fat_fraction": "fat fraction",
    "labels": "tissue labels",
}


def completed(maps: Maps, task: Task, legend: Legend, variant: str, is_simulated: bool) -> Maps:
    """Add the scan's anatomy, labels, names and protocol to a method's maps.

    Each region is also compared with the other side of the body.
    """
    scan = task.measurement
    numbered: dict[str, Any] = {
        name: getattr(scan, name)
        for name in ("labels", "regions", "atlas", "fat_fraction")
        if getattr(maps, name) is None
    }
    protocol = {
        **scan.protocol,
        "frequency": round(scan.frequency / 1e6, 6),  # MHz
        "voxel_size": (1e3 * scan.grid.spacing).round(2).tolist(),
        "phase": "relative" if scan.relative else "transceive" if scan.transceive else "transmit",
        "channels": scan.channels,
        "snr": float(f"{task.estimates.snr:.3g}"),
        "inputs": [title for name, title in _INPUTS.items() if getattr(scan, name) is not None],
        "registered": scan.registration is not None,
        "simulated": is_simulated,
        "variant": variant,
        "version": __version__,
    }
    maps = replace(
        maps,
        anatomy=_anatomy(scan),
        legend=legend,
        protocol=protocol,
        registration=maps.registration or scan.registration,
        **numbered,
    )
    return with_other_sides(maps)


def _anatomy(scan: Measurement) -> np.ndarray | None:
    """Return the anatomical image, or else the magnitude image, with NaN far from the body."""
    image = scan.image if scan.reference is None else scan.reference
    if image is None:
        return None
    steps = int(np.ceil(_MARGIN / scan.grid.spacing.min()))
    near = ndimage.binary_dilation(scan.mask, iterations=steps)
    return np.where(near, image, np.nan).astype(np.float32)
