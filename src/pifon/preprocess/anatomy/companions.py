"""Bringing a B1+ map, a reference, labels and regions to the phase. Each keeps its grid too."""

from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from pifon.data.grid import Grid, is_reordering
from pifon.data.image import Image
from pifon.data.measurement import AnyBody, Body, Measurement, as_motion
from pifon.data.remarks import Remark
from pifon.io.geometry import mapping_onto, resample
from pifon.preprocess.anatomy.registration import register

_NOTICEABLE = 0.1  # of a voxel's side: a smaller motion is within the registration's own error
_FINEST_MAP = 0.5  # of the phase's voxel volume: a finer B1+ map is just averaged
_THINNEST = 8  # slices: fewer do not fix a rotation


def on_grid(image: Image, grid: Grid, order: int) -> np.ndarray:
    """Interpolated by splines of that order. NaN where the image does not reach."""
    return resample(image.values, mapping_onto(image, grid), grid.shape, order)


def _with(scan: AnyBody, name: str, image: Image, resampled: np.ndarray) -> AnyBody:
    if image.values.ndim == 3 and is_reordering(mapping_onto(image, scan.grid)):
        changes: dict[str, Any] = {name: resampled}
        return replace(scan, **changes)
    return scan.with_original(name, image, resampled)


def with_magnitude(scan: Measurement, b1_map: Image) -> Measurement:
    magnitude = np.where(scan.mask & np.isfinite(scan.phase), on_grid(b1_map, scan.grid, 3), np.nan)
    if b1_map.spacing.prod() < _FINEST_MAP * scan.grid.spacing.prod():
        return replace(scan, magnitude=magnitude)
    return _with(scan, "magnitude", b1_map, magnitude)


def with_reference(scan: AnyBody, reference: Image) -> AnyBody:
    single = reference._replace(values=reference.values.astype(np.float32))
    return _with(scan, "reference", single, on_grid(reference, scan.grid, 1))


def with_labels(scan: AnyBody, labels: Image, name: str = "labels") -> AnyBody:
    """`labels` holds whole numbers, or along a fourth axis the fractions of labels 1, 2, ..."""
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
    """The scan with these, and the (4, 4) motion that took the reference to the scan's image."""
    scan, motion = replace(scan, guides_may_move=registers), np.eye(4)
    if reference is not None:
        if registers:
            scan, motion = _find_motion(scan, reference)
        labels = labels and carried(labels, reference, motion, scan)
        scan = with_reference(scan, reference._replace(affine=motion @ reference.affine))
    return scan if labels is None else with_labels(scan, labels), motion


def _find_motion(scan: AnyBody, reference: Image) -> tuple[AnyBody, np.ndarray]:
    if scan.image is None or min(scan.grid.volume_shape) < _THINNEST:
        note = f"the reference is not registered, which needs --image and {_THINNEST} slices"
        return scan.noting(note), np.eye(4)
    if find_spec("SimpleITK") is None:
        warning = Remark(
            "registration",
            "The reference is not registered, since SimpleITK is not installed. Install pifon "
            'with its extra, as in pip install ".[register]", or give --register no.',
        )
        return scan.warning(warning), np.eye(4)
    found = register(reference, Image(scan.image, scan.grid.affine), scan.mask)
    if not found.succeeded:
        warning = Remark(
            "registration",
            "The registration of the reference to the image failed, so it stays where its header "
            "puts it. Check that both show the same head, in the scanner's coordinates.",
        )
        return scan.warning(warning), np.eye(4)
    if found.distance < _NOTICEABLE * scan.grid.spacing.min():
        motion = np.eye(4)
        note = "the reference already lies on the image, and is not moved"
    else:
        motion = found.motion
        note = f"the reference is moved by {1e3 * found.distance:.1f} mm and {found.degrees:.1f}°"
    return replace(scan, registration=as_motion(motion)).noting(note), motion


def carried(labels: Image, reference: Image, motion: np.ndarray, scan: Body) -> Image:
    """Moved with the reference, unless they were drawn on the phase's grid and it was not."""
    on_phase = [is_reordering(mapping_onto(each, scan.grid)) for each in (labels, reference)]
    return labels if on_phase == [True, False] else labels._replace(affine=motion @ labels.affine)
