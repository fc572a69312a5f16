"""Building a scan's `Body`: its mask, given or found, and the anatomy on the scan's grid."""

from dataclasses import replace

import numpy as np

from pifon.data.errors import InputError, listed
from pifon.data.image import Image
from pifon.data.measurement import Body
from pifon.data.voxels import finite_or_zero, nearest_index
from pifon.io.options import ScanOptions
from pifon.io.volume import Volume
from pifon.preprocess.anatomy.companions import carried, on_grid, with_anatomy
from pifon.preprocess.anatomy.outlines import with_names, with_outlines
from pifon.preprocess.masks.found import with_brain_mask, with_own_mask, with_walls_left_out
from pifon.preprocess.masks.given import (
    with_air_warning,
    with_mask_in_place,
    with_omissions_reported,
)
from pifon.preprocess.reading.placing import Placer
from pifon.preprocess.tools.gaps import without_gaps

_COVERED = 0.8  # of the body, which a map of the fat fraction must reach


def read_body(
    options: ScanOptions, placer: Placer, present: np.ndarray, images: list[np.ndarray]
) -> Body:
    """Read or find the mask, and bring the anatomical image, labels and regions onto the scan.

    Args:
        options: The user's files and choices.
        placer: Places each file on the phase's grid, and collects notes and warnings.
        present: True in the voxels that have data.
        images: The scan's magnitude images on the phase's grid. The list may be empty.
    """
    mask = placer.numbered(options.mask, Volume.as_mask)
    image = np.mean(images, 0) if images else None
    inside = without_gaps(present) if mask is None else on_grid(mask, placer.grid, order=0) > 0
    whole = Body(grid=placer.grid, mask=inside, image=image)
    _check_mask(whole, present, options, placer.main.address)

    body = with_own_mask(whole) if mask is None and image is not None else whole
    seeks_brain = body is not whole and options.phase_kind != "relative"
    if mask is None and body.mask.all():
        body = body.noting("with no --mask and no background, every voxel is in the body")
    elif mask is None and body is whole:
        body = body.noting("with no --mask, the body is all that has a phase")
    reference = placer.given(options.reference, Volume.as_real)
    if reference and np.ptp(finite_or_zero(reference.values)) == 0:
        raise InputError(
            f"{options.reference} is empty or constant, and shows nothing inside the body."
        )
    fractions = placer.fractions(options.fractions or [])
    labels = fractions or placer.numbered(options.labels, Volume.as_labels)
    drawn = [*(options.regions or ()), options.atlas]
    outlines = [*filter(None, (placer.numbered(each, Volume.as_labels) for each in drawn))]
    body, motion = with_anatomy(body, reference, labels, registers=options.registration == "auto")
    if seeks_brain:
        body = with_brain_mask(body, present)
    if mask:
        body = with_air_warning(with_mask_in_place(body, mask, motion))
    if image is not None:
        body = with_walls_left_out(body)
    if reference:
        outlines = [carried(each, reference, motion, body) for each in outlines]
    body = with_names(with_outlines(body, outlines, bool(options.atlas)), options.model_dump())
    _check_anatomy(body, options)
    if fat := placer.given(options.fat_fraction, _as_fraction):
        body = _with_fat_fraction(body, fat, str(options.fat_fraction))
    return with_omissions_reported(body, is_given=mask is not None)


def _check_mask(body: Body, present: np.ndarray, options: ScanOptions, address: str) -> None:
    """Raise an error if the mask is empty, or holds no data or no signal."""
    if options.mask and not body.mask.any():
        raise InputError(f"{options.mask}: the mask is empty.")
    if not present[body.mask].any():
        voxel = "voxel in the mask" if options.mask else "voxel"
        raise InputError(f"{address}: every {voxel} is missing (NaN or zero).")
    if options.mask and body.image is not None and not np.any(body.image[body.mask & present] > 0):
        raise InputError(
            "The magnitude image is dark throughout the mask. Check the mask, or give --image none."
        )


def _check_anatomy(body: Body, options: ScanOptions) -> None:
    """Raise an error if the labels, regions or anatomical image show nothing inside the body."""
    if body.labels is not None and not body.labels[body.mask].any():
        raise InputError(
            f"{options.labels or '--fractions'} has no label inside the body. Check that the "
            "labels belong to this scan, and lie in its space."
        )
    for numbers, files in (body.regions, options.regions), (body.atlas, [options.atlas]):
        if numbers is not None and not numbers[body.mask].any():
            named = listed(filter(None, files or ()))
            raise InputError(
                f"{named or 'The atlas'} has no region inside the body. Check that the outlines "
                "belong to this scan, and lie in its space."
            )
    if body.reference is not None:
        shown = body.reference[body.mask & np.isfinite(body.reference)]
        if len(np.unique(shown)) < 2:
            raise InputError(
                f"{options.reference} shows nothing inside the body. Check that it belongs to "
                "this scan, or leave --reference out."
            )


def _as_fraction(volume: Volume) -> np.ndarray:
    """Read a fat fraction as a share, in percent, or in thousandths as Siemens stores it."""
    values = volume.as_real()
    known = values[np.isfinite(values) & (values != 0)]
    low, high = np.quantile(known, [0.05, 0.98]) if len(known) else (0, 0)
    whole = next((each for each in (1, 100, 1000) if high < 1.3 * each), None)
    if whole is None or low < -0.3 * whole or not len(known):
        raise InputError(
            f"{volume.address} has values from {low:.3g} to {high:.3g}, but a fat fraction runs "
            "from 0 to 1, or to 100 in percent. Give fat / (water + fat), and not the fat image."
        )
    return (values / whole).clip(0, 1)


def _with_fat_fraction(body: Body, fat: Image, address: str) -> Body:
    """Resample the fat fraction onto the body, and fill its gaps with the nearest values."""
    values = on_grid(fat, body.grid, order=1)
    if (share := np.isfinite(values[body.mask]).mean()) < _COVERED:
        raise InputError(f"{address} covers only {share:.0%} of the body. Give a smaller --mask.")
    filled = values[nearest_index(np.isfinite(values))]
    return replace(body, fat_fraction=np.where(body.mask, filled, np.nan))
