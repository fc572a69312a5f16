"""Each label's, region's and compartment's values, with intervals meant to hold the truth."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from pifon.data.measurement import Measurement
from pifon.data.remarks import Remark
from pifon.methods.solved.results.posterior import Posterior, Spread
from pifon.preprocess.noise import NORMAL_95

Rows = list[dict[str, Any]]
_NEARLY_PURE = 0.9  # of the largest fraction
_CORRELATED = 0.016  # m: the side of a cube within which the random errors are alike
# A value whose 95 % interval reaches further than this share of it. εr's prior alone gives 0.6.
_UNDETERMINED = {"conductivity": 0.5, "permittivity": 0.3}


def label_rows(posterior: Posterior, scan: Measurement) -> Rows:
    """Each label's median, so that a lesion within it does not count."""
    if scan.labels is None:
        return []
    labels, guidance = scan.labels[scan.mask], posterior.guidance

    def shares() -> Iterator[tuple[int, np.ndarray]]:
        for label in np.intersect1d(labels, list(guidance.guides[0].tissue_of)).tolist():
            fractions = guidance.fractions[guidance.guides[0].tissue_of[label]].numpy()
            yield label, (fractions + 1e-6) * (labels == label)

    return [{"label": n} | _row(each, np.median, posterior, scan) for n, each in shares()]


def region_rows(posterior: Posterior, scan: Measurement) -> Rows:
    """Each region's mean, with whatever tissues it holds."""
    outlines, regions = posterior.guidance.outlines, posterior.guidance.regions
    numbers = outlines.tissue_of.items() if outlines else ()
    shares = ((name, regions[[n]].toarray()[0]) for name, n in numbers)
    return [
        {"region": n} | _row(each, np.mean, posterior, scan) for n, each in shares if each.any()
    ]


def compartment_rows(posterior: Posterior, scan: Measurement) -> Rows:
    """Each one's median. Its place is in mm, by the scan's affine, and its volume in mL."""
    points = 1e3 * apply_affine(scan.grid.affine, np.argwhere(scan.mask))
    rows = []
    for number, shares in enumerate(posterior.guidance.members.numpy(), 1):
        place = dict(zip("xyz", points[shares > 0].mean(0).round(1).tolist(), strict=True))
        volume = round(1e6 * float(shares.sum() * scan.grid.spacing.prod()), 1)
        row = {"compartment": number, **place, "volume": volume}
        rows.append(row | _row(shares, np.median, posterior, scan))
    return rows


def listed(compartments: Rows) -> tuple[tuple[str, str], ...]:
    """As findings, if there are several."""
    line = (
        "σ {conductivity:.3g} S/m ({conductivity_low:.3g} to {conductivity_high:.3g}), in "
        "{volume:.0f} mL at {x:.0f}, {y:.0f}, {z:.0f} mm"
    )
    found = tuple(
        (Remark("compartment", f"Compartment {row['compartment']}"), line.format(**row))
        for row in compartments
    )
    return found if len(found) > 1 else ()


def _row(
    shares: np.ndarray, centre: Any, posterior: Posterior, scan: Measurement
) -> dict[str, Any]:
    """Over the purest voxels. What fills no voxel is the less certain for it."""
    purest = shares >= _NEARLY_PURE * shares.max()
    sides = scan.grid.spacing[scan.grid.active]
    independent = max(1.0, purest.sum() * np.prod(sides / _CORRELATED))
    maps: dict[str, tuple[np.ndarray, Spread]] = {
        "conductivity": (posterior.conductivity, posterior.conductivity_spread)
    }
    if scan.magnitude is not None:
        maps["permittivity"] = posterior.permittivity, posterior.permittivity_spread

    row: dict[str, Any] = {"voxels": int(np.count_nonzero(shares > min(0.5, shares.max() / 2)))}
    for name, (values, spread) in maps.items():
        value = centre(values[purest])
        random, systematic = (s[purest].mean() for s in spread)
        impurity = (1 - min(shares.max(), 1)) * values.std()
        sd = float(np.sqrt(random**2 / independent + systematic**2 + impurity**2))
        row |= {
            name: float(value),
            f"{name}_std": sd,
            f"{name}_low": max(0.0, float(value) - NORMAL_95 * sd),
            f"{name}_high": float(value) + NORMAL_95 * sd,
            f"{name}_determined": bool(NORMAL_95 * sd < _UNDETERMINED[name] * value),
        }
    return row
