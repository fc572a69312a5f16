"""A mask from the scan's own image, or from the reference."""

from dataclasses import replace

import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu

from pifon.data.image import Image
from pifon.data.measurement import Measurement
from pifon.preprocess import brain
from pifon.preprocess.companions import on_grid

_BRIDGE = 0.006  # m: links up to twice as wide are cut, such as those from the brain to the scalp
_SHADING = 0.012  # m: the deviation of the Gaussian over which the local brightness is taken
_DARK = 0.55  # of the local brightness: below it a voxel is mostly bone or air
_OUTER_CSF, _BRIGHT = 0.009, 0.8  # m beyond the brain; and of its median brightness
_AIR = 0.1  # of the body's median brightness
_COMPARABLE = 0.3  # of the largest part's volume, which another needs in order to be kept


def signal_mask(image: np.ndarray) -> np.ndarray:
    """The voxels that stand out from the background's noise; all, if there is no background."""
    # The square root keeps bright CSF from being taken for the only signal.
    roots = np.sqrt(image.clip(0, np.percentile(image, 99.5)))
    bright = roots > threshold_otsu(roots)
    if bright.all() or not bright.any() or np.median(image[~bright]) > np.median(image[bright]) / 4:
        return image > 0
    return bright


def body_mask(image: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """The largest compact parts that give a signal, with their holes filled.

    In a head that is the brain with its CSF, since the skull is dark and the scalp thin.
    """
    image = np.atleast_3d(np.nan_to_num(image)).astype(np.float32)
    signal = signal_mask(image)
    if signal.all():
        return signal
    capped = np.minimum(image, 1.3 * np.median(image[signal]))
    total, share = (
        ndimage.gaussian_filter(values, _SHADING / spacing)
        for values in (capped * signal, signal.astype(np.float32))
    )
    tissue = signal & (image * share > _DARK * total)

    parts, count = ndimage.label(ndimage.distance_transform_edt(tissue, spacing) > _BRIDGE)
    if count == 0:
        return signal
    volumes = np.bincount(parts.ravel())[1:]
    cores = np.append(False, volumes >= _COMPARABLE * volumes.max())[parts]
    # Growing through tissue alone regains the folds and the corners, and does not cross the skull.
    steps = int(np.ceil(2.5 * _BRIDGE / spacing.min()))
    body = ndimage.binary_dilation(cores, iterations=steps, mask=tissue)
    return ndimage.binary_fill_holes(body.squeeze()).reshape(body.shape)


def with_brain_mask(scan: Measurement) -> Measurement:
    """In place of a `body_mask`, which takes in the face and the neck, if the body is a head."""
    assert scan.image is not None
    own = Image(scan.image.reshape(scan.grid.volume_shape), scan.grid.affine)
    if not brain.may_be_head(own, scan.mask.reshape(own.values.shape)):
        return scan
    if not brain.is_installed():
        return scan.warning(
            "The body looks like a head, and its mask may take in the face and the neck. Give a "
            '--mask, or install pifon with its extra, as in pip install ".[brain]".'
        )
    sources = {"the image": own}
    if scan.reference is not None and scan.registration is not None:
        reference = scan.original("reference") or own._replace(values=scan.reference)
        sources = {"the reference": reference} | sources
    for name, source in sources.items():
        if found := brain.brain_in(source):
            mask = (on_grid(found, scan.grid, order=1) > 0.5) & np.isfinite(scan.phase)
            mask = ndimage.binary_fill_holes(
                mask & (scan.image > _AIR * np.median(scan.image[scan.mask]))
            )
            if brain.may_be_head(own, mask):
                note = f"it is a head, so the mask is the brain that deepbet finds in {name}"
                return replace(scan, mask=_with_outer_csf(mask, scan)).noting(note)
    return scan


def _with_outer_csf(mask: np.ndarray, scan: Measurement) -> np.ndarray:
    """deepbet learnt on images with dark CSF, and leaves out much of it where it is bright."""
    assert scan.image is not None
    near = ndimage.distance_transform_edt(~mask, scan.grid.spacing) <= _OUTER_CSF
    bright = scan.image > _BRIGHT * np.median(scan.image[mask])
    return ndimage.binary_propagation(mask, mask=mask | (scan.mask & near & bright))
