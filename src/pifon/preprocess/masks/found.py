"""Finding a mask from the scan's magnitude image, or from the anatomical image."""

from dataclasses import replace

import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu

from pifon.data.image import Image
from pifon.data.measurement import Body
from pifon.data.remarks import Remark
from pifon.preprocess.anatomy.companions import on_grid
from pifon.preprocess.masks import brain
from pifon.preprocess.tools.compartments import without_walls

_BRIDGE = 0.006  # m: links up to twice as wide are cut, such as those from the brain to the scalp
_SHADING = 0.012  # m: the standard deviation of the Gaussian that gives the local brightness
_DARK = 0.55  # of the local brightness: below it a voxel is mostly bone or air
_OUTER_CSF, _BRIGHT = 0.009, 0.8  # m beyond the brain; and of its median brightness
_FLUID = 1.4  # times the local brightness, which bright CSF reaches in a brain
_AIR = 0.1  # of the body's median brightness
_NOISE = 4.0  # times the air's median, which noise hardly reaches
_ALREADY_MASKED = 0.85  # of the voxels that have a phase, if the image finds them in the body
_COMPARABLE = 0.3  # of the largest part's volume, which another needs in order to be kept
_ROUGH_BRAIN = "with no --mask, the mask is taken from the magnitude image, without the scalp"


def signal_mask(image: np.ndarray) -> np.ndarray:
    """Find the voxels above the background's noise. Without a background, take all above zero."""
    # The square root keeps bright CSF from being taken for the only signal.
    roots = np.sqrt(image.clip(0, np.percentile(image, 99.5)))
    if np.ptp(roots) <= 0.01 * roots.max():
        return image > 0
    bright = roots > threshold_otsu(roots)
    if bright.all() or not bright.any() or np.median(image[~bright]) > np.median(image[bright]) / 4:
        return image > 0
    return bright


def all_signal(image: np.ndarray) -> np.ndarray:
    """Find every part that is above the noise, however dim it is.

    Each part's edge lies where the image falls to half of that part's own brightness.
    """
    signal = signal_mask(image)
    if not signal.all():
        faintest = max(_NOISE * np.median(image[~signal]), _AIR * np.median(image[signal]))
        inside = ndimage.binary_erosion((signal | (image > faintest)).squeeze(), border_value=1)
        inside = ndimage.binary_opening(inside).reshape(image.shape)  # ringing is thinner
        rim = ndimage.binary_dilation(inside, iterations=2)
        signal |= inside | rim & (image > ndimage.maximum_filter(image, 3) / 2)
    parts = ndimage.label(signal)[0]
    solid = ndimage.binary_erosion(signal.squeeze(), border_value=1).reshape(image.shape)
    return np.isin(parts, parts[solid]) if solid.any() else signal


def with_own_mask(scan: Body) -> Body:
    """Find the mask from the magnitude image: a head's brain, or else all that has signal."""
    assert scan.image is not None
    own, present = own_image(scan), scan.mask
    body = body_mask(own.values, own.spacing)
    is_head = body.any() and brain.has_scalp(own, body)
    body = (body if is_head else all_signal(own.values)).reshape(present.shape) & present
    if not 0 < body.sum() < _ALREADY_MASKED * present.sum():
        return scan
    if not is_head:
        return replace(scan, mask=body).noting("with no --mask, the body is all that gives signal")
    return replace(scan, mask=body).noting(_ROUGH_BRAIN)


def with_walls_left_out(scan: Body) -> Body:
    """Remove the dark walls between compartments from the scan's mask, unless the body is a head.

    In a head, a thin and dark sheet is CSF or a band of balanced SSFP, and not a wall.
    """
    own = own_image(scan)
    mask = scan.mask.reshape(own.values.shape)
    parted = without_walls(mask, own.values, own.spacing)
    if parted is mask or brain.has_scalp(own, mask):
        return scan
    note = f"{mask.sum() - parted.sum():,} voxels of dark walls between compartments are left out"
    return replace(scan, mask=parted.reshape(scan.mask.shape)).noting(note)


def own_image(scan: Body) -> Image:
    """Give the scan's magnitude image as an `Image` with three axes."""
    assert scan.image is not None
    return Image(scan.image.reshape(scan.grid.volume_shape), scan.grid.affine)


def body_mask(image: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Find the largest compact parts that give a signal, and fill their holes.

    In a head, the result is the brain with its CSF, since the skull is dark and the scalp thin.
    `spacing` holds the voxel's sides in m.
    """
    image = np.atleast_3d(np.nan_to_num(image)).astype(np.float32)
    signal = signal_mask(image)
    if signal.all():
        return signal
    tissue = signal & (image > _DARK * _shading(image, signal, spacing))

    parts, count = ndimage.label(ndimage.distance_transform_edt(tissue, spacing) > _BRIDGE)
    if count == 0:
        return signal
    volumes = np.bincount(parts.ravel())[1:]
    cores = np.append(False, volumes >= _COMPARABLE * volumes.max())[parts]
    # Growing through tissue alone regains the folds and the corners, and does not cross the skull.
    steps = int(np.ceil(2.5 * _BRIDGE / spacing.min()))
    body = ndimage.binary_dilation(cores, iterations=steps, mask=tissue)
    return ndimage.binary_fill_holes(body.squeeze()).reshape(body.shape)


def _shading(image: np.ndarray, where: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Estimate the local brightness of the tissue in `where`."""
    capped = np.minimum(image, 1.3 * np.median(image[where]))
    total, share = (
        ndimage.gaussian_filter(values, _SHADING / spacing)
        for values in (capped * where, where.astype(np.float32))
    )
    return total / share.clip(1e-9)


def with_brain_mask(scan: Body, present: np.ndarray) -> Body:
    """Replace the mask by the brain that deepbet finds, if the body is a head.

    The mask from `body_mask` may take in the face and the neck. `present` is True in the voxels
    that have data.
    """
    assert scan.image is not None
    own = own_image(scan)
    if not brain.may_be_head(own, scan.mask.reshape(own.values.shape)):
        return scan
    if not brain.is_installed():
        return scan.warning(
            Remark(
                "mask",
                "The body looks like a head, and its mask may take in the face and the neck. "
                'Give a --mask, or install pifon with its extra, as in pip install ".[brain]".',
            )
        )
    sources = {"the magnitude image": own}
    if scan.reference is not None and scan.registration is not None:
        reference = scan.original("reference") or own._replace(values=scan.reference)
        sources = {"the anatomical image": reference} | sources
    for name, source in sources.items():
        if found := brain.brain_in(source):
            mask = (on_grid(found, scan.grid, order=1) > 0.5) & present
            mask = ndimage.binary_fill_holes(
                mask & (scan.image > _AIR * np.median(scan.image[scan.mask]))
            )
            if brain.may_be_head(own, mask):
                note = f"with no --mask, the mask is the brain that deepbet finds in {name}"
                scan = replace(scan, notes=tuple(n for n in scan.notes if n != _ROUGH_BRAIN))
                scan = replace(scan, protocol={**scan.protocol, "body": "brain", "mask": "deepbet"})
                return replace(scan, mask=_with_outer_csf(mask, scan)).noting(note)
    return scan


def _with_outer_csf(mask: np.ndarray, scan: Body) -> np.ndarray:
    """Add the bright CSF around the brain to deepbet's mask.

    deepbet was trained on images with dark CSF, and leaves out much of the CSF where it is bright.
    """
    assert scan.image is not None
    contrast = scan.image[mask] / _shading(scan.image, mask, scan.grid.spacing)[mask]
    if np.quantile(contrast, 0.98) < _FLUID:  # what is bright out there is the scalp
        return mask
    near = ndimage.distance_transform_edt(~mask, scan.grid.spacing) <= _OUTER_CSF
    bright = scan.image > _BRIGHT * np.median(scan.image[mask])
    return ndimage.binary_propagation(mask, mask=mask | (scan.mask & near & bright))
