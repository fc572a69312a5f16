"""Comparing each region with the same tissue on the other side of the body.

The other side is the mirror image about the plane that makes the map most symmetric.
"""

from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage, optimize

from pifon.analysis.tables import SIDES, Part, parts_of, pure, value_in
from pifon.data.maps import ErrorParts, Maps
from pifon.data.remarks import Remark
from pifon.preprocess.anatomy.segmentations import tissue_of
from pifon.preprocess.tools.noise import NORMAL_95

_BLUR = 0.005  # m: enough blur to hide how a brain's folds differ between the sides
_POINTS = 4000  # the number of voxels at which the sides are compared
_MOST_TURN = 25.0  # degrees between the plane's normal and the x axis
_LEAST_MIRRORED = 0.85  # the fraction of the body whose mirror image must lie in the body
_MOST_ASYMMETRY = 0.3  # of the mean σ, as the RMS difference between the blurred sides
_CROSSING = 0.3  # a region that overlaps its mirror image by more than this has no other side
_LEAST_SHARE = 0.25  # the least size of the other side, as a fraction of the region's size
_LEAST_PAIRED = 0.1  # a tissue lies on both sides if its mirror image covers this fraction of it
_UNSHARED = 0.5  # the fraction of the model's local error that differs between the two sides
_COLUMNS = "other_side", "other_side_region", *SIDES
_TITLE = Remark("other-side", "Other side")


class Plane(NamedTuple):
    """A plane in the scanner's frame, given by its normal and by one of its points."""

    normal: np.ndarray  # of unit length
    point: np.ndarray  # m

    def mirrored(self, points: np.ndarray) -> np.ndarray:
        """Reflect points in the plane. They have shape (points, 3), and are in m."""
        return points - 2 * np.outer((points - self.point) @ self.normal, self.normal)


def with_other_sides(maps: Maps) -> Maps:
    """Add each region's ratio to the other side, and its difference from it, to `region_values`.

    Both are NaN for a region that has no other side. The maps must have three axes.
    """
    regions = [part for part in parts_of(maps) if part.kind == "region"]
    if not regions:
        return maps
    plane, said = _plane_of_symmetry(maps)
    mirror = plane and _Mirror(maps, plane)
    none = dict.fromkeys(_COLUMNS, np.nan)
    rows = [_row(part) | ((mirror and _compared(part, mirror)) or none) for part in regions]
    return replace(maps, region_values=rows, findings=(*maps.findings, (_TITLE, said)))


def _row(part: Part) -> dict[str, Any]:
    """Return the row that the method stored for a region, or else compute a row from the map."""
    if part.fitted:
        return part.fitted
    value, sd = part.value()
    sd = np.nan if sd is None else sd
    row = {"region": part.number, "voxels": len(part.voxels), "conductivity": value}
    ends = {"conductivity_low": value - NORMAL_95 * sd, "conductivity_high": value + NORMAL_95 * sd}
    return row | {"conductivity_std": sd} | ends | {"conductivity_determined": True}


def _plane_of_symmetry(maps: Maps) -> tuple[Plane | None, str]:
    """Find the plane between left and right about which the blurred conductivity is symmetric.

    The regions are first filled with the median conductivity, since lesions are seldom symmetric.

    Returns:
        The plane, or None if the body is not symmetric enough; and the text of the finding.
    """
    grid, known = maps.grid, np.isfinite(maps.conductivity)
    usual = float(np.median(maps.conductivity[known]))
    healthy = known if maps.regions is None else known & (maps.regions == 0)
    widths = _BLUR / grid.spacing
    values = np.where(healthy, maps.conductivity, usual).clip(0, 5 * abs(usual))
    blurred = ndimage.gaussian_filter(values * maps.mask, widths, mode="nearest")
    voxels = np.argwhere(maps.mask)
    voxels = voxels[np.random.default_rng(0).permutation(len(voxels))[:_POINTS]]
    points, own = apply_affine(grid.affine, voxels), blurred[tuple(voxels.T)]
    centre, to_voxels = points.mean(0), np.linalg.inv(grid.affine)
    is_slice = 1 in grid.shape

    def plane_of(x: np.ndarray) -> Plane:
        """Build the plane from `x`: two tilts in units of 0.1 rad, and a shift in cm."""
        normal = np.array([1, 0.1 * x[0], 0.1 * x[1] * (not is_slice)])
        return Plane(normal / np.linalg.norm(normal), centre + np.array([0.01 * x[2], 0, 0]))

    def at_mirror(image: np.ndarray, x: np.ndarray) -> np.ndarray:
        indices = apply_affine(to_voxels, plane_of(x).mirrored(points)).T
        return ndimage.map_coordinates(image, indices, order=1, mode="nearest")

    def asymmetry(x: np.ndarray) -> float:
        # The small penalty picks one plane in a body that is symmetric about many planes.
        return float(
            np.sqrt(np.mean((at_mirror(blurred, x) - own) ** 2)) / own.mean() + 1e-3 * x @ x
        )

    simplex = np.vstack([np.zeros(3), np.eye(3) / 2])
    options = {"initial_simplex": simplex, "xatol": 0.01, "fatol": 1e-4}
    best = optimize.minimize(asymmetry, np.zeros(3), method="Nelder-Mead", options=options)
    plane = plane_of(best.x)
    turn = np.degrees(np.arccos(plane.normal[0]))
    is_whole = at_mirror(maps.mask.astype(np.float32), best.x).mean() > _LEAST_MIRRORED
    if not (is_whole and best.fun < _MOST_ASYMMETRY and turn < _MOST_TURN and grid.shape[0] > 1):
        return None, "left out, since the body is not symmetric between left and right"
    tissue = "the same tissue by the labels" if maps.labels is not None else "whatever lies"
    return plane, (
        f"each region is compared with {tissue} at its mirror image. The mirror is the plane about "
        f"which the map is most symmetric, at x = {1e3 * plane.point[0]:.0f} mm and turned by "
        f"{turn:.0f}°. A region on the midline has no other side"
    )


class _Mirror:
    """Finds the voxels on the other side of the body that correspond to a region."""

    def __init__(self, maps: Maps, plane: Plane) -> None:
        self.maps, self.plane = maps, plane
        self.tissues = 1 * maps.mask
        if maps.labels is not None:
            numbers, which = np.unique(maps.labels, return_inverse=True)
            self.tissues = tissue_of(numbers)[which].reshape(maps.mask.shape)
        self.regions = np.zeros_like(self.tissues) if maps.regions is None else maps.regions
        self.pure_part = cache(lambda tissue: pure(self.tissues == tissue))
        self.is_paired = cache(self._is_paired)

    def of(self, where: np.ndarray) -> np.ndarray:
        """Return the mirror image of a mask, limited to the voxels that have a conductivity."""
        affine = self.maps.grid.affine
        points = self.plane.mirrored(apply_affine(affine, np.argwhere(where)))
        voxels = np.rint(apply_affine(np.linalg.inv(affine), points)).astype(int)
        voxels = voxels[np.all((voxels >= 0) & (voxels < where.shape), 1)]
        mirror = np.zeros_like(where)
        mirror[tuple(voxels.T)] = True
        return mirror & np.isfinite(self.maps.conductivity)

    def _is_paired(self, tissue: int) -> bool:
        """Tell whether a tissue's label occurs on both sides of the body.

        It may not: a lesion may have its own label, and an atlas may number each side separately.
        """
        own = (self.tissues == tissue) & self.maps.mask
        return bool(np.sum(self.of(own) & own) > _LEAST_PAIRED * own.sum())

    def sides(self, region: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the two masks to compare, or None if the region has no other side.

        The first holds the region's voxels of its commonest tissue. The second holds the voxels of
        that tissue at the region's mirror image.
        """
        if not region.any() or np.sum(self.of(region) & region) > _CROSSING * region.sum():
            return None
        here = pure(region)
        there = self.of(here) & ~region
        if there.sum() < _LEAST_SHARE * here.sum():
            return None
        own = other = _commonest(self.tissues[here])
        if not self.is_paired(own):
            other = _commonest(self.tissues[there])
        here &= self.tissues == own
        if np.sum(self.tissues[there] == other) < _LEAST_SHARE * here.sum():
            there = ndimage.binary_dilation(there, iterations=2)  # the folds differ between sides
            there &= ~region & np.isfinite(self.maps.conductivity)
        there &= self.tissues == other
        if there.sum() < _LEAST_SHARE * here.sum():
            return None
        there &= self.regions == _commonest(self.regions[there])  # which leaves out other lesions
        inner = here & self.pure_part(own), there & self.pure_part(other)
        enough = all(
            i.sum() > _LEAST_SHARE * e.sum() for i, e in zip(inner, (here, there), strict=True)
        )
        return inner if enough else (here, there)


def _compared(part: Part, mirror: _Mirror) -> dict[str, float] | None:
    """Compute a region's ratio and difference (S/m) to the other side, with 95 % intervals."""
    if (sides := mirror.sides(part.where)) is None:
        return None
    (value, sd), (other_side, other_sd) = (value_in(part.maps, each) for each in sides)
    if not (other_side > 0 and np.isfinite(value)):
        return None
    difference = value - other_side
    if errors := part.maps.errors.get(part.key):
        # A shared error scales both sides alike, so it only scales their difference.
        shared = np.hypot(errors.shared_noise, errors.shared_model) / max(value, other_side)
        reach = NORMAL_95 * float(np.hypot(_local_sd(errors), shared * difference))
    else:
        reach = NORMAL_95 * float(np.hypot(sd or np.nan, other_sd or np.nan))
    differences = difference + np.array([0, -reach, reach])
    ratios = np.maximum(1 + differences / other_side, 0)
    found = other_side, mirror.regions[sides[1]][0], *ratios, *differences
    return dict(zip(_COLUMNS, map(float, found), strict=True))


def _local_sd(errors: ErrorParts) -> float:
    """Return the standard deviation in S/m that local errors give the difference between sides.

    The other side is no better known than the region, so each variance counts twice.
    """
    return float(np.sqrt(2) * np.hypot(errors.local_noise, _UNSHARED * errors.local_model))


def _commonest(numbers: np.ndarray) -> int:
    distinct, counts = np.unique(numbers, return_counts=True)
    return int(distinct[counts.argmax()])
