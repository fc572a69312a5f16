"""The tables of labels, regions and compartments: their values, with 95 % intervals."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from skimage.segmentation import find_boundaries

from pifon.data.maps import ErrorParts
from pifon.data.measurement import Measurement
from pifon.data.remarks import Remark
from pifon.methods.solved.results.posterior import Posterior, Spread
from pifon.preprocess.tools.noise import NORMAL_95

Rows = list[dict[str, Any]]
Shares = Iterator[tuple[int, np.ndarray]]  # each number, with its share of each voxel of the body
_AT_BORDER = 0.75  # the share of a parcel in one of its outermost voxels
_NEARLY_PURE = 0.9  # of the largest fraction
_CORRELATED = 0.016  # m: the side of a cube within which the random errors are alike
# A value is undetermined if its 95 % interval reaches further from it than this share of the value.
# The prior of εr alone gives 0.6.
_UNDETERMINED = {"conductivity": 0.5, "permittivity": 0.3}


def tables_of(posterior: Posterior, scan: Measurement) -> tuple[Rows, Rows, dict[str, ErrorParts]]:
    """Build the rows of the labels and of the regions, and split each row's error into parts."""
    tissues: Rows = []
    regions: Rows = []
    errors = {}
    for kind, column, rows, parts in (
        ("tissue", "label", tissues, _label_shares(posterior, scan)),
        ("region", "region", regions, _region_shares(posterior, scan)),
    ):
        for number, shares in parts:
            if shares.any():
                rows.append({column: number} | _row(shares, posterior, scan))
                total = rows[-1]["conductivity_std"]
                errors[f"{kind}-{number}"] = _error_parts(shares, total, posterior, scan)
    whole = np.ones(scan.mask.sum())
    total = float(posterior.conductivity_spread.total.mean())
    return tissues, regions, errors | {"tissue-all": _error_parts(whole, total, posterior, scan)}


def _label_shares(posterior: Posterior, scan: Measurement) -> Shares:
    """Yield each label with the share of its tissue in each of the label's voxels."""
    if scan.labels is None:
        return
    labels, guidance = scan.labels[scan.mask], posterior.guidance
    for label in np.intersect1d(labels, list(guidance.guides[0].tissue_of)).tolist():
        fractions = guidance.fractions[guidance.guides[0].tissue_of[label]].numpy()
        yield label, (fractions + 1e-6) * (labels == label)


def _region_shares(posterior: Posterior, scan: Measurement) -> Shares:
    """Yield the number of each region and of each atlas parcel, with its share of each voxel."""
    outlines, shares = posterior.guidance.outlines, posterior.guidance.regions
    row_of = outlines.tissue_of if outlines else {}
    for number, region in scan.all_regions().items():
        if rows := [row_of[part] for part in region.parts if part in row_of]:
            yield number, shares[rows].sum(0)
    if scan.atlas is not None:
        parcels = scan.atlas[scan.mask]
        at_border = find_boundaries(scan.atlas)[scan.mask]
        for number in np.setdiff1d(parcels, [0]).tolist():
            yield number, (parcels == number) * np.where(at_border, _AT_BORDER, 1.0)


def compartment_rows(posterior: Posterior, scan: Measurement) -> Rows:
    """Build a row for each compartment, with its median values.

    The place is the centroid in mm, by the scan's affine. The volume is in mL.
    """
    points = 1e3 * apply_affine(scan.grid.affine, np.argwhere(scan.mask))
    rows = []
    for number, shares in enumerate(posterior.guidance.members.numpy(), 1):
        place = dict(zip("xyz", points[shares > 0].mean(0).round(1).tolist(), strict=True))
        volume = round(1e6 * float(shares.sum() * scan.grid.spacing.prod()), 1)
        row = {"compartment": number, **place, "volume": volume}
        rows.append(row | _row(shares, posterior, scan))
    return rows


def listed(compartments: Rows) -> tuple[tuple[str, str], ...]:
    """Describe each compartment as a finding, if there are several compartments."""
    line = (
        "σ {conductivity:.3g} S/m ({conductivity_low:.3g} to {conductivity_high:.3g}), in "
        "{volume:.0f} mL at {x:.0f}, {y:.0f}, {z:.0f} mm"
    )
    found = tuple(
        (Remark("compartment", f"Compartment {row['compartment']}"), line.format(**row))
        for row in compartments
    )
    return found if len(found) > 1 else ()


def _purest(shares: np.ndarray, scan: Measurement) -> tuple[np.ndarray, float]:
    """Find the voxels with nearly the largest share, and count their independent errors."""
    purest = np.flatnonzero(shares >= _NEARLY_PURE * shares.max())
    sides = scan.grid.spacing[scan.grid.active]
    return purest, max(1.0, len(purest) * float(np.prod(sides / _CORRELATED)))


def _error_parts(
    shares: np.ndarray, total: float, posterior: Posterior, scan: Measurement
) -> ErrorParts:
    """Split the `total` standard deviation of a tissue's or region's σ, in S/m, into its parts."""
    purest, independent = _purest(shares, scan)
    parts = {name: float(each[purest].mean()) for name, each in posterior.error_parts.items()}
    averaged = posterior.conductivity_spread.random[purest].mean() / np.sqrt(independent)
    parts["local_noise"] = float(np.hypot(parts["local_noise"], averaged))
    rest = total**2 - sum(each**2 for each in parts.values())
    return ErrorParts(local_model=max(rest, 0) ** 0.5, **parts)


def _row(shares: np.ndarray, posterior: Posterior, scan: Measurement) -> dict[str, Any]:
    """Compute the values of one tissue or region, with their standard deviations and intervals.

    A value is the median of the purest voxels, which a lesion within the tissue hardly moves. A
    tissue that fills no voxel completely gets a larger uncertainty.
    """
    purest, independent = _purest(shares, scan)
    maps: dict[str, tuple[np.ndarray, Spread]] = {
        "conductivity": (posterior.conductivity, posterior.conductivity_spread)
    }
    if scan.magnitude is not None:
        maps["permittivity"] = posterior.permittivity, posterior.permittivity_spread

    row: dict[str, Any] = {"voxels": int(np.count_nonzero(shares > min(0.5, shares.max() / 2)))}
    for name, (values, spread) in maps.items():
        value = np.median(values[purest])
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
