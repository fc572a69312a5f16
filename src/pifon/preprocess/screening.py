"""Telling an image that is no B1+ map or no phase, before it gives a plausible map."""

import numpy as np
from scipy import ndimage

from pifon.data.errors import InputError
from pifon.data.measurement import Body, Measurement
from pifon.data.remarks import Remark
from pifon.data.voxels import scatter
from pifon.io.kinds import is_anatomical
from pifon.io.options import ScanOptions
from pifon.io.sidecar import Sidecar
from pifon.physics.medium import HIGH_FIELD
from pifon.preprocess.phase_files import PhaseFiles
from pifon.preprocess.polynomials import robust_fit, smooth_basis

# Of ln|B1+| between one and three voxels: a field's own is below half of this.
_ANATOMICAL = 0.02
_DARK = 0.15  # of the body's median
_ROUGH = 0.2  # of its level, by which a magnitude's noise differs between neighbours
_MOST_VOXELS = 600_000


def shows_anatomy(measurement: Measurement, sidecar: Sidecar) -> bool:
    """Whether the magnitude has a name or a detail that no B1+ map has."""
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
    """Refuse a phase whose values behave as a magnitude's do, or warn if its unit is given."""
    stored = files.phases[0].array.reshape(body.mask.shape)
    if files.in_radians or np.nanmin(stored) < 0:
        return []
    inside = stored[body.mask & np.isfinite(stored)]
    air = stored[~ndimage.binary_dilation(body.mask, iterations=2) & np.isfinite(stored)]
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
    evidence = "it equals the scan's image" if is_image else "it is dark and quiet in the air"
    problem = f"{files.phases[0].address} looks like a magnitude image and not a phase: {evidence}."
    if options.phase_units == "auto" and options.phase_turn is None:
        raise InputError(f"{problem} Give the phase, or state its --phase-units.")
    return [Remark("wrong-kind-of-image", problem)]
