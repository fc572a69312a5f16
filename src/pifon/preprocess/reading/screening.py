"""Checks for a wrong kind of image, which could give maps that look plausible but are wrong."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from pifon.data.errors import InputError
from pifon.data.measurement import Body, Measurement
from pifon.data.remarks import Remark
from pifon.data.voxels import scatter
from pifon.io.kinds import is_anatomical, is_of_an_array
from pifon.io.options import ScanOptions
from pifon.io.sidecar import Sidecar
from pifon.physics.medium import HIGH_FIELD
from pifon.preprocess.masks.found import signal_mask
from pifon.preprocess.phase.faults import OF_AN_ARRAY
from pifon.preprocess.reading.phase_files import PhaseFiles
from pifon.preprocess.tools.bias import bias_field
from pifon.preprocess.tools.polynomials import robust_fit, smooth_basis

# The RMS detail of ln|B1+| on scales of one to three voxels. A true field has less than half.
_ANATOMICAL = 0.02
_DARK = 0.15  # of the body's median
_ROUGH = 0.2  # of its level, by which a magnitude's noise differs between neighbours
_SHADED = 1.2  # the rim's brightness over the centre's
_FEWEST_VOXELS = 2000
_MOST_VOXELS = 600_000


def shows_anatomy(measurement: Measurement, sidecar: Sidecar) -> bool:
    """Tell whether the supposed B1+ map is an anatomical image, by its name or its fine detail."""
    if is_anatomical(sidecar):
        return True
    assert measurement.magnitude is not None
    step = 1 + int((measurement.measured.sum() // _MOST_VOXELS) ** (1 / 3))
    some = (slice(None, None, step),) * measurement.mask.ndim
    inner = ndimage.binary_erosion(measurement.measured[some].squeeze(), iterations=2)
    if inner.sum() < 500:
        return False
    logs = np.log(measurement.magnitude[some].squeeze()[inner])
    basis = smooth_basis(np.argwhere(inner).astype(float), degree=6)
    rest = (logs - basis @ robust_fit(basis, logs).astype(np.float32)).clip(-0.5, 0.5)

    def detail(values: np.ndarray) -> float:
        """Compute the mean square of the structure on scales between one and three voxels."""
        volume = np.nan_to_num(scatter(values, inner))
        band = ndimage.gaussian_filter(volume, 1) - ndimage.gaussian_filter(volume, 3)
        return float(np.mean(band[inner] ** 2))

    # Interpolated, a coarse map's noise is smooth too.
    original = measurement.original("magnitude")
    coarseness = (
        max(1, original.spacing.prod() / measurement.grid.spacing.prod()) if original else 1
    )
    noise = coarseness * detail(rest * np.random.default_rng(0).choice([-1, 1], len(rest)))
    limit = _ANATOMICAL * max(1, measurement.frequency / HIGH_FIELD) ** 2
    return detail(rest) - noise > limit**2


def magnitude_as_phase(files: PhaseFiles, body: Body, options: ScanOptions) -> list[Remark]:
    """Refuse a phase that looks like a magnitude image. Only warn if the user gave its unit."""
    stored = files.phases[0].array.reshape(body.mask.shape)
    if files.in_radians or np.nanmin(stored) < 0:
        return []
    # With no mask and no magnitude image, only the file's own values can show where the air is.
    has_body = body.image is not None or not body.mask.all()
    mask = body.mask if has_body else signal_mask(np.nan_to_num(stored, posinf=0))
    inside = stored[mask & np.isfinite(stored)]
    air = stored[~ndimage.binary_dilation(mask, iterations=2) & np.isfinite(stored)]
    # In the air, a phase is one value, or smooth, or spread over its whole range.
    is_dark = (
        len(np.unique(air)) > 4
        and 0 < np.median(air) < _DARK * np.median(inside)
        and np.median(np.abs(np.diff(air))) > _ROUGH * np.median(air)
        and not files.phases[0].sidecar.Units
    )
    is_image = body.image is not None and np.allclose(
        inside, body.image[body.mask & np.isfinite(stored)]
    )
    if not (is_dark or is_image):
        return []
    evidence = "it equals the magnitude image" if is_image else "its values are low in the air"
    problem = f"{files.phases[0].address} looks like a magnitude image and not a phase: {evidence}."
    if options.phase_units == "auto" and options.phase_turn is None:
        raise InputError(
            f"{problem} Give the phase, whose name ends in _ph after dcm2niix. If this file is "
            "the phase, state its --phase-units."
        )
    return [Remark("wrong-kind-of-image", problem)]


def with_adaptive_combination_warning(scan: Measurement, sidecar: Sidecar) -> Measurement:
    """Warn of a phase that the scanner combined from an array, and note that in the protocol.

    The sidecar may say so. Otherwise the magnitude image shows it: an array is brightest at the
    body's rim, and a volume coil at the centre. The image is not tested at high field, where a
    large flip angle may darken the centre.
    """
    if not scan.transceive:
        return scan
    is_testable = scan.frequency < HIGH_FIELD and scan.measured.sum() > _FEWEST_VOXELS
    if is_of_an_array(sidecar):
        seen = f"The receive coils were combined by {sidecar.CoilCombinationMethod}."
    elif scan.image is not None and is_testable and (ratio := rim_over_centre(scan)) > _SHADED:
        seen = (
            f"The magnitude image is {ratio:.1f} times as bright at the body's rim as at its "
            "centre, as it is when the scanner combines the coils of a receive array adaptively."
        )
    else:
        return scan
    scan = replace(scan, protocol={**scan.protocol, "combination": "adaptive"})
    return scan.warning(Remark("receive-array", f"{seen} {OF_AN_ARRAY}"))


def rim_over_centre(scan: Measurement) -> float:
    """Compute the ratio of the image's shading in the outer and the inner fifth of the body.

    Distances from the body's centre are measured across the bore.
    """
    assert scan.image is not None
    shape = scan.grid.volume_shape
    where = scan.measured.reshape(shape)
    shading = bias_field(scan.image.reshape(shape), where, scan.grid.spacing, degree=2)[where]
    points = np.argwhere(where) @ scan.grid.affine[:3, :3].T
    across = points[:, :2] - points[:, :2].mean(0)
    radii = np.linalg.norm(across / across.std(0).clip(1e-9), axis=1)
    inner, outer = np.quantile(radii, [0.2, 0.8])
    return float(np.median(shading[radii >= outer]) / np.median(shading[radii <= inner]))
