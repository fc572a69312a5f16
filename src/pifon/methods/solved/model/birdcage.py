"""A coarse full-wave model of this body in a generic birdcage.

In a torso, |B1+| and |B1−| vary too much for a rule that takes them from the phase, and they do not
mirror each other. This model gives the fit their values on the boundary, as a prior, and Bz.

The body has two classes of tissue, lean and fat, and is drawn out beyond both ends of the scan. The
measured phase tells how well the lean tissue conducts, and how far the body goes on.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

from pifon.data.measurement import Measurement
from pifon.field.threads import side_by_side
from pifon.physics.fat import fat_permittivity
from pifon.physics.medium import complex_permittivity
from pifon.preprocess.anatomy.fractions import fat_share
from pifon.preprocess.tools.polynomials import robust_fit
from pifon.preprocess.tools.unwrap import unwrap
from pifon.simulate.solver import Scatterer
from pifon.simulate.sources import Birdcage

_COIL = Birdcage(radius=350, length=450, legs=16)
_ACROSS = 32  # voxels of the model, over the body's greatest width
_TOLERANCE = 3e-3  # of the solver's residual
_FAT_CONDUCTIVITY = 0.1  # of the lean tissue's
_USUAL_FAT = 0.35  # the share of a body that is taken for fat, if no map shows it
# The two unknowns are the logarithms of the lean tissue's σ in S/m and of the extension in m.
_FIRST = np.log([0.7, 0.1])
_LOWEST, _HIGHEST = np.log([0.1, 0.02]), np.log([2.5, 0.25])
_NUDGE = -0.4  # the step in each unknown for the finite differences


class BodyFields(NamedTuple):
    """Complex arrays with a row for the transmit drive, and one for the receive drive."""

    logs: np.ndarray  # (2, voxels of the mask): ln B1+ and ln B1−, with their phases unwrapped
    axial: np.ndarray  # (2, x, y, z): Bz, on the scan's grid and one voxel beyond it


def body_fields(scan: Measurement, phase: np.ndarray, permittivity: float) -> BodyFields:
    """Simulate the body with the conductivity and the length that best explain its phase.

    Args:
        scan: Its mask and fat fraction give the body's shape and its two classes of tissue.
        phase: The transmit phase, or half the transceive phase, in rad at the mask's voxels.
        permittivity: The εr of the lean tissue.
    """
    simulated = partial(_simulated, scan, permittivity)
    first, *nudged = side_by_side(simulated, [_FIRST, *(_FIRST + _NUDGE * np.eye(2))])
    slopes = np.array([each.logs - first.logs for each in nudged]) / _NUDGE
    seen = np.array([0.5, 0.5] if scan.transceive else [1.0, 0.0])
    points = scan.grid.positions(scan.mask)
    design = np.column_stack([(seen @ slopes.imag).T, np.ones(len(points)), points])

    def improved(unknowns: np.ndarray, fields: BodyFields) -> np.ndarray:
        step = robust_fit(design, phase - seen @ fields.logs.imag)[:2]
        return np.clip(unknowns + step, _LOWEST, _HIGHEST)

    unknowns = improved(_FIRST, first)
    fields = simulated(unknowns)
    rest = improved(unknowns, fields) - unknowns  # small enough to be taken to first order
    return fields._replace(logs=fields.logs + np.tensordot(rest, slopes, 1))


def _simulated(scan: Measurement, permittivity: float, unknowns: np.ndarray) -> BodyFields:
    """Simulate the fields of the coarse body, and interpolate them to the scan's grid.

    `unknowns` are the logarithms of the lean tissue's σ in S/m, and of the length in m by which the
    body extends beyond each end of the scan.
    """
    conductivity, extension = np.exp(unknowns)
    to_model, side, eps_c = _coarse_body(scan, permittivity, conductivity, extension)
    coil = _COIL.model_copy(update={"radius": max(_COIL.radius, 600 * side * _ACROSS)})
    scatterer = Scatterer(eps_c, np.full(3, side), scan.frequency, quiet=True)
    sent, received = scatterer.of_both_drives(coil, _TOLERANCE)

    def on_scan(field: np.ndarray) -> np.ndarray:
        mapping = to_model @ from_matvec(np.eye(3), -np.ones(3))
        shape = tuple(np.add(scan.mask.shape, 2))
        return ndimage.affine_transform(field, mapping, output_shape=shape, order=1, mode="nearest")

    logs, axial = [], []
    for (x, y, z), sense in (sent, 1j), (received, -1j):
        circular = on_scan(x + sense * y)[1:-1, 1:-1, 1:-1] / 2
        mean = circular[scan.mask].mean()
        phase = unwrap(np.angle(circular / mean), scan.mask)
        logs.append((np.log(np.abs(circular / mean)) + 1j * phase)[scan.mask])
        axial.append(on_scan(z) / mean)
    return BodyFields(np.array(logs), np.array(axial))


def _coarse_body(
    scan: Measurement, permittivity: float, conductivity: float, extension: float
) -> tuple[np.ndarray, float, np.ndarray]:
    """Build the body on coarse cubic voxels, extended along the bore.

    Args:
        scan: Its mask and fat fraction give the body's shape and its two classes of tissue.
        permittivity: The εr of the lean tissue.
        conductivity: The σ of the lean tissue, in S/m.
        extension: The length in m by which the body extends beyond each end of the scan.

    Returns:
        The (4, 4) map from the scan's indices to the model's, the side of the model's voxels in m,
        and εc on the model's grid.
    """
    to_scanner = scan.grid.affine[:3, :3]
    voxels = np.argwhere(scan.mask)
    points = voxels @ to_scanner.T
    extent = np.ptp(points, axis=0)
    side = float(extent[:2].max()) / _ACROSS
    shape = np.ceil((extent + np.array([0, 0, 2 * extension])) / side).astype(int) + 3
    centre = points.min(0) + extent / 2
    to_model = from_matvec(to_scanner / side, (shape - 1) / 2 - centre / side)

    # Beyond the scan, the body goes on as it is in the last slice.
    cells = np.moveaxis(np.indices(tuple(shape)), 0, -1)
    indices = np.moveaxis(apply_affine(np.linalg.inv(to_model), cells), -1, 0)
    along = int(np.argmax(np.abs(scan.grid.bore)))
    indices[along] = indices[along].clip(voxels[:, along].min(), voxels[:, along].max())

    def averaged(values: np.ndarray) -> np.ndarray:
        sizes = 2 * np.floor(side / scan.grid.spacing / 2) + 1
        means = ndimage.uniform_filter(values.astype(np.float32), sizes, mode="nearest")
        return ndimage.map_coordinates(means, indices, order=1, mode="grid-constant")

    share = fat_share(scan)
    filled = averaged(scan.mask)
    fat = _USUAL_FAT if share is None else averaged(share * scan.mask) / filled.clip(0.1)
    of_lean = complex_permittivity(permittivity, conductivity, scan.frequency)
    of_fat = complex_permittivity(
        fat_permittivity(scan.frequency), _FAT_CONDUCTIVITY * conductivity, scan.frequency
    )
    heights = np.abs(cells[..., 2] - (shape[2] - 1) / 2)
    within = ((extent[2] / 2 + extension) / side + 0.5 - heights).clip(0, 1)
    return to_model, side, 1 + (filled > 0.5) * within * (of_lean + fat * (of_fat - of_lean) - 1)
