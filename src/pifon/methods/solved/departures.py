"""Where the map departs from its guides, and what the scan could have missed."""

from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from pifon.data.measurement import Measurement
from pifon.data.voxels import scatter
from pifon.methods.solved import prior
from pifon.methods.solved.fit import Fit
from pifon.methods.solved.medium import Medium
from pifon.methods.solved.options import TUNING
from pifon.methods.solved.posterior import Posterior

_EXTENT, _CLEAR = 2.0, 5.0  # standard deviations: of what belongs together, and of its peak
_SMALLEST = 0.008  # m across
_SLIGHTEST = 0.4  # of what the guides expect
_LESIONS = 0.010, 0.020  # m across


def clear_departures(posterior: Posterior, scan: Measurement) -> list[dict[str, Any]]:
    """At half their height, the largest first. Places are in mm, by the scan's affine."""
    scores = np.nan_to_num(scatter(posterior.departure, scan.mask))
    rows = []
    points = 1e3 * apply_affine(scan.grid.affine, np.argwhere(scan.mask))
    sides = scan.grid.spacing[scan.grid.active]
    ball = {2: np.pi / 4, 3: np.pi / 6}[len(sides)]
    for sign in (1, -1):
        parts = ndimage.label(sign * scores > _EXTENT)[0][scan.mask]
        for number in np.flatnonzero(np.bincount(parts, sign * posterior.departure > _CLEAR)):
            sizes = np.abs(posterior.conductivity - posterior.expected) * (parts == number)
            where = sizes > sizes.max() / 2
            diameter = (where.sum() * sides.prod() / ball) ** (1 / len(sides))
            found, expected = posterior.conductivity[where].mean(), posterior.expected[where].mean()
            if diameter >= _SMALLEST and abs(found - expected) > _SLIGHTEST * expected:
                row = dict(zip("xyz", points[where].mean(0).round(1).tolist(), strict=True))
                row |= {"diameter": round(1e3 * float(diameter), 1), "voxels": int(where.sum())}
                row |= {"conductivity": float(found), "expected": float(expected)}
                rows.append(row | {"peak": float(np.abs(posterior.departure[where]).max())})
    return sorted(rows, key=lambda row: -row["diameter"])


def least_contrasts(fit: Fit, medium: Medium, posterior: Posterior) -> dict[float, float]:
    """By a lesion's diameter, the contrast in S/m at which it shows in half of the body.

    It is like one bump, which shows once it stands out enough to get a variance of its own.
    To be clear, it must also outgrow the uncertainty of the plainest tissue.
    """
    state, spacings, heights = fit.state, [], []
    for name, bumps in medium.deviations[0].layers.items():
        curvature = state.curvatures[name]
        typical = bumps.variances(curvature).median().clamp(min=1e-12)
        expected = state.shared[name] + 1 / (TUNING.overlap * float(typical))
        spacings.append(bumps.spacing)
        heights.append(np.sqrt(prior.threshold(bumps) * expected * TUNING.overlap))
    level = np.median(posterior.level)
    found = np.interp(np.log(np.divide(_LESIONS, 2)), np.log(spacings), np.log(heights))
    clear = _CLEAR * np.quantile(posterior.conductivity_spread.total, 0.25)
    return dict(zip(_LESIONS, np.hypot(level * np.exp(found), clear).tolist(), strict=True))
