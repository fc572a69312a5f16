"""Bringing a B1+ map, an anatomical image, labels and regions onto the phase's grid.

An image that came on another grid is also kept on that grid, as its original.
"""

from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from pifon.data.grid import Grid, is_reordering
from pifon.data.image import Image
from pifon.data.measurement import AnyBody, Body, Measurement
from pifon.data.on_grid import as_motion
from pifon.data.remarks import Remark
from pifon.io.geometry import mapping_onto, resample
from pifon.preprocess.anatomy.registration import register

_NOTICEABLE = 0.1  # of a voxel's side: a smaller motion is within the registration's own error
_FINEST_MAP = 0.5  # of the phase's voxel volume: a finer B1+ map is just averaged
_THINNEST = 8  # slices: fewer do not fix a rotation


def on_grid(image: Image, grid: Grid, order: int) -> np.ndarray:
    """Resample an image onto `grid` by splines of the given `order`, with NaN beyond the image."""
    return resample(image.values, mapping_onto(image, grid), grid.shape, order)


def _with(scan: AnyBody, name: str, image: Image, resampled: np.ndarray) -> AnyBody:
    """Store `resampled` as the scan's array `name`, and `image` too if it has other voxels."""
    if image.values.ndim == 3 and is_reordering(mapping_onto(image, scan.grid)):
        changes: dict[str, Any] = {name: resampled}
        return replace(scan, **changes)
    return scan.with_original(name, image, resampled)


def with_magnitude(scan: Measurement, b1_map: Image) -> Measurement:
    """Add a B1+ map to the scan, resampled onto the voxels that have a phase."""
    magnitude = np.where(scan.mask & np.isfinite(scan.phase), on_grid(b1_map, scan.grid, 3), np.nan)
    if b1_map.spacing.prod() < _FINEST_MAP * scan.grid.spacing.prod():
        return replace(scan, magnitude=magnitude)
    return _with(scan, "magnitude", b1_map, magnitude)


def with_reference(scan: AnyBody, reference: Image) -> AnyBody:
    """Add an anatomical image to the scan, resampled onto the phase's grid."""
    single = reference._replace(values=reference.values.astype(np.float32))
    return _with(scan, "reference", single, on_grid(reference, scan.grid, 1))


def with_labels(scan: AnyBody, labels: Image, name: str = "labels") -> AnyBody:
    """Add labels to the scan as its array `name`, resampled onto the phase's grid.

    `labels` holds whole numbers, or along a fourth axis the fractions of labels 1, 2, ...
    """
    nearest = np.nan_to_num(on_grid(_likeliest(labels), scan.grid, 0))
    return _with(scan, name, labels, nearest.astype(np.int64))


def with_labels_moved(scan: AnyBody, motion: np.ndarray) -> AnyBody:
    """Move the labels, the regions and the atlas by a further (4, 4) motion in m."""
    for name in () if np.array_equal(motion, np.eye(4)) else ("labels", "regions", "atlas"):
        if (numbers := getattr(scan, name)) is not None:
            image = scan.original(name) or Image(numbers, scan.grid.affine)
            moved = on_grid(_likeliest(image)._replace(affine=motion @ image.affine), scan.grid, 0)
            # A voxel at the grid's end that the motion leaves without a source keeps its number.
            changes: dict[str, Any] = {name: np.where(np.isnan(moved), numbers, moved).astype(int)}
            scan = replace(scan, **changes)
    return scan


def _likeliest(labels: Image) -> Image:
    """Convert tissue fractions to each voxel's most likely label. Whole numbers stay unchanged."""
    if labels.values.ndim == 3:
        return labels
    with_rest = np.insert(labels.values, 0, 1 - labels.values.sum(-1), -1)
    return labels._replace(values=with_rest.argmax(-1))


def with_anatomy(
    scan: AnyBody,
    reference: Image | None,
    labels: Image | None = None,
    *,
    registers: bool,
) -> tuple[AnyBody, np.ndarray]:
    """Add an anatomical image and labels to the scan, after a registration if `registers` is set.

    Returns:
        The scan, and the (4, 4) motion in m that took the anatomical image to the magnitude image.
    """
    scan, motion = replace(scan, guides_may_move=registers), np.eye(4)
    if reference is not None:
        if registers:
            scan, motion = _find_motion(scan, reference)
        labels = labels and carried(labels, reference, motion, scan)
        scan = with_reference(scan, reference._replace(affine=motion @ reference.affine))
    return scan if labels is None else with_labels(scan, labels), motion


def _find_motion(scan: AnyBody, reference: Image) -> tuple[AnyBody, np.ndarray]:
    """Register the anatomical image to the magnitude image, if that is possible.

    Give the scan with a note or a warning on the outcome, and the (4, 4) motion in m.
    """
    if scan.image is None or min(scan.grid.volume_shape) < _THINNEST:
        note = (
            "the anatomical image (--reference) is not registered, since that needs the magnitude "
            f"image (--image) and at least {_THINNEST} slices"
        )
        return scan.noting(note), np.eye(4)
    if find_spec("SimpleITK") is None:
        warning = Remark(
            "registration",
            "The anatomical image (--reference) is not registered, since SimpleITK is not "
            'installed. Install pifon with its extra, as in pip install ".[register]", or give '
            "--register no.",
        )
        return scan.warning(warning), np.eye(4)
    found = register(reference, Image(scan.image, scan.grid.affine), scan.mask)
    if not found.succeeded:
        warning = Remark(
            "registration",
            "The registration of the anatomical image (--reference) failed, so that image "
            "stays where its header puts it. Check that it shows the same head as "
            "the magnitude image, in the scanner's coordinates.",
        )
        return scan.warning(warning), np.eye(4)
    if found.distance < _NOTICEABLE * scan.grid.spacing.min():
        motion = np.eye(4)
        note = "the anatomical image already matches the magnitude image, and is not moved"
    else:
        motion = found.motion
        moved = f"{1e3 * found.distance:.1f} mm and {found.degrees:.1f}°"
        note = f"the anatomical image is moved by {moved}"
    return replace(scan, registration=as_motion(motion)).noting(note), motion


def carried(labels: Image, reference: Image, motion: np.ndarray, scan: Body) -> Image:
    """Move labels by the same (4, 4) `motion` as the anatomical image `reference`.

    The labels stay in place if they were drawn on the phase's grid while the anatomical image has
    another grid.
    """
    on_phase = [is_reordering(mapping_onto(each, scan.grid)) for each in (labels, reference)]
    return labels if on_phase == [True, False] else labels._replace(affine=motion @ labels.affine)
