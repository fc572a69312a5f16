"""Where the map departs from its guides, and what the scan could have missed."""

from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from pifon.data.measurement import Measurement
from pifon.data.voxels import scatter
from pifon.methods.solved import prior
from pifon.methods.solved.estimate import Estimate
from pifon.methods.solved.fit import Fit
from pifon.methods.solved.medium import Medium
from pifon.methods.solved.options import TUNING

_EXTENT, _CLEAR = 2.0, 3.0  # standard deviations: of a departure's voxels, and of its peak
_SMALLEST = 0.008  # m across
_SLIGHTEST = 0.4  # of what the guides expect
_LESIONS = 0.010, 0.020  # m across


def departure(estimate: Estimate) -> np.ndarray:
    return (estimate.conductivity - estimate.expected) / estimate.conductivity_spread.total


def clear_departures(estimate: Estimate, scan: Measurement) -> list[dict[str, Any]]:
    """The largest first. Places are in mm, in the frame of the scan's affine."""
    scores, rows = np.nan_to_num(scatter(departure(estimate), scan.mask)), []
    points = 1e3 * apply_affine(scan.grid.affine, np.argwhere(scan.mask))
    sides = scan.grid.spacing[scan.grid.active]
    ball = {2: np.pi / 4, 3: np.pi / 6}[len(sides)]
    for sign in (1, -1):
        parts = ndimage.label(sign * scores > _EXTENT)[0][scan.mask]
        diameters = (np.bincount(parts) * sides.prod() / ball) ** (1 / len(sides))
        for number in 1 + np.flatnonzero(diameters[1:] >= _SMALLEST):
            where = parts == number
            found, expected = estimate.conductivity[where].mean(), estimate.expected[where].mean()
            peak = float(np.abs(scores[scan.mask][where]).max())
            if peak > _CLEAR and abs(found - expected) > _SLIGHTEST * expected:
                place = dict(zip("xyz", points[where].mean(0).round(1).tolist(), strict=True))
                size = {
                    "diameter": round(1e3 * float(diameters[number]), 1),
                    "voxels": int(where.sum()),
                }
                values = {"conductivity": float(found), "expected": float(expected), "peak": peak}
                rows.append(place | size | values)
    return sorted(rows, key=lambda row: -row["diameter"])


def least_contrasts(fit: Fit, medium: Medium) -> dict[float, float]:
    """By a lesion's diameter, the contrast in S/m at which it shows in half of the body.

    It is like one bump, which shows once it stands out enough to get a variance of its own.
    """
    state, spacings, heights = fit.state, [], []
    for name, bumps in medium.deviations[0].layers.items():
        curvature = state.curvatures[name]
        typical = bumps.variances(curvature).median().clamp(min=1e-12)
        expected = state.shared[name] + 1 / (TUNING.overlap * float(typical))
        spacings.append(bumps.spacing)
        heights.append(np.sqrt(prior.threshold(bumps) * expected * TUNING.overlap))
    level = medium.typical[0] * float(state.values["level"].exp())
    found = np.interp(np.log(np.divide(_LESIONS, 2)), np.log(spacings), np.log(heights))
    return dict(zip(_LESIONS, (level * np.exp(found)).tolist(), strict=True))
