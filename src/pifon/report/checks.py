"""Pictures of what went into the maps: the mask, the registration and the tissue fractions."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage
from skimage.feature import canny
from skimage.segmentation import find_boundaries

from pifon.data.maps import Maps
from pifon.data.measurement import Measurement
from pifon.report.quantities import anatomy
from pifon.report.sheet import GAP, PANEL, Sheet, png

_ZOOM = 3  # of the outlines' grid, so that they hide little of the image
_DPI = 120
_OUTLINE = 1.0, 0.55, 0.0  # orange


class Check(NamedTuple):
    title: str
    question: str  # which the picture answers
    picture: bytes


def draw_checks(scan: Measurement, maps: Maps) -> list[Check]:
    """Draw the mask, the registration and the tissue fractions. All have the axes x, y, z."""
    measured = np.nansum(np.abs(scan.signal), -1) if scan.has_channels else scan.phase
    image = next(iter(anatomy(scan).values()), measured)
    question = "Does the outline hold the body that you want, and no air or noise?"
    checks = [Check("Mask", question, _outlined(image, scan.mask, maps))]
    for name, guide in (
        ("anatomical image", scan.reference),
        ("labels", maps.labels),  # where the fit has them
        ("regions", maps.regions),
    ):
        if guide is not None and guide is not image:
            question = f"Do the edges of the {name} lie on those of the image beneath?"
            picture = _outlined(image, guide, maps)
            checks.append(Check(f"Registration of the {name}", question, picture))
    if maps.fractions:
        question = (
            "The fit took these tissues from the labels, or found them in an image. Does each "
            "picture show one kind of tissue, with no shading across the body?"
        )
        checks.append(Check("Tissue fractions", question, _fractions(maps)))
    return checks


def _outlined(image: np.ndarray, guide: np.ndarray, maps: Maps) -> bytes:
    """Draw the edges of `guide`, which is an image or has numbered regions, over `image`."""
    sheet = Sheet(maps)
    sheet.figure.set_dpi(_DPI)
    sheet.figure.set_size_inches(len(sheet.cuts) * (PANEL + GAP) + GAP, PANEL + 0.4)
    image, guide = (_in_grey(v, maps.mask) if v.dtype.kind == "f" else v for v in (image, guide))
    for column, (axis, cut) in enumerate(sheet.cuts.items()):
        grey = ndimage.zoom(image.take(cut, axis), _ZOOM, order=0)
        plane = guide.take(cut, axis)
        if plane.dtype.kind == "f":
            edges = canny(ndimage.zoom(plane, _ZOOM, order=1), sigma=_ZOOM / 2)
        else:
            edges = find_boundaries(plane.repeat(_ZOOM, 0).repeat(_ZOOM, 1), mode="inner")
        picture = np.where(edges[..., None], _OUTLINE, grey[..., None])
        drawn = sheet.plane(column, 0.05 + (PANEL - sheet.height(axis)) / 2, picture, axis)
        drawn.set_interpolation("antialiased")
        drawn.axes.set_title(sheet.caption(axis), y=1, fontsize=9)
    return png(sheet.figure)


def _in_grey(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    low = np.nanmin(image)
    high = np.nanpercentile(image[mask], 99)
    return np.nan_to_num((image - low) / ((high - low) or 1)).clip(0, 1)


def _fractions(maps: Maps) -> bytes:
    """Draw the central plane of each tissue's fraction."""
    figure = Figure((2 * len(maps.fractions), 2.5), dpi=90)
    margins = {"left": 0.01, "right": 0.99, "bottom": 0.01, "top": 0.88, "wspace": 0.05}
    panels = figure.subplots(1, len(maps.fractions), squeeze=False, gridspec_kw=margins).flat
    for axes, (title, fraction) in zip(panels, maps.fractions.items(), strict=True):
        inside = np.isfinite(fraction.values)
        volume = fraction.values[ndimage.find_objects(inside.astype(np.uint8))[0]]
        axis = volume.shape.index(1) if 1 in volume.shape else 2
        width, height = np.delete(volume.shape * fraction.spacing, axis)
        plane = volume.take(volume.shape[axis] // 2, axis).T
        axes.imshow(plane, "gray", vmin=0, vmax=1, origin="lower", extent=(0, width, 0, height))
        axes.set_title(title, y=1, fontsize=9)
        axes.set_axis_off()
    return png(figure)
