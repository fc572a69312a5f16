"""Faults of a phase in radians: steps between slices, open fringe lines, and noise in the mask."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pifon.data.remarks import Remark
from pifon.preprocess.tools.unwrap import wrapped

_FEWEST_SLICES, _FEWEST_COLUMNS = 6, 30
_LEAST_SPREAD = 0.006  # rad: anatomy's own layers give about half of this
_SIGNIFICANT = 3.0  # standard errors
_ANATOMY = 0.003  # rad: what anatomy leaves in a slice's median third difference
_LONGEST_SEAM = 25  # voxels in one piece: a dark spot leaves fewer
_NOISY = 0.05  # of the voxels
_JUMP, _ABRUPT = 2.0, 0.4  # a jump in rad between neighbours; a band's jumps per voxel of a seam
SINGLE_ECHO = Remark(
    "single-echo",
    "The phase is of a single gradient echo, and so holds B0 as well as the RF field. The map will "
    "be wrong. Give all the echoes, or the phase of a spin echo or of balanced SSFP.",
)
OF_AN_ARRAY = (
    "The phase of a receive array is mistaken for conductivity, so the map is unreliable. Export "
    "the uncombined coils and add --combine-coils, or receive with the body coil."
)
BANDS = Remark(
    "bands",
    "Bands of balanced SSFP cross much of the body. The maps rest on little data around them, as "
    "the report's weights show. A better shim or a shorter TR gives fewer bands, and phase "
    "cycling removes them.",
)


class SliceOffsets(NamedTuple):
    """The constant phase offsets of the slices along one axis."""

    axis: int
    offsets: np.ndarray  # rad, for each slice: all but their smooth part, which looks like tissue
    spread: float  # rad: their standard deviation


def alternating_axis(phase: np.ndarray) -> int | None:
    """Find the axis along which every other slice is turned by π, if any. NaN is ignored."""
    for axis in range(phase.ndim):
        steps = np.diff(phase, axis=axis)
        if np.isfinite(steps).any() and np.nanmean(np.cos(steps)) < -0.5:
            return axis
    return None


def slice_offsets(phase: np.ndarray, expected_axis: int | None) -> SliceOffsets | None:
    """Estimate each slice's phase offset, along the axis that clearly has such offsets.

    Args:
        phase: The unwrapped phase in rad, with three axes and NaN where it is missing.
        expected_axis: The axis to use if no axis clearly has offsets, or None.

    Returns:
        The offsets, or None if there is no axis to use or it has too few slices.
    """
    found = {axis: _offsets_along(phase, axis) for axis in range(3)}
    clear = [offsets for offsets, is_clear in found.values() if offsets and is_clear]
    if clear:
        return max(clear, key=lambda offsets: offsets.spread)
    return None if expected_axis is None else found[expected_axis][0]


def _offsets_along(phase: np.ndarray, axis: int) -> tuple[SliceOffsets | None, bool]:
    """Estimate the slices' offsets along one axis, and tell whether they are significant.

    The estimate uses third differences across the slices, to which the RF phase adds little.
    """
    size = phase.shape[axis]
    if size < _FEWEST_SLICES:
        return None, False
    thirds = np.diff(np.moveaxis(phase, axis, 0).reshape(size, -1), 3, axis=0)
    counts = np.isfinite(thirds).sum(1)
    used = counts >= _FEWEST_COLUMNS
    if used.sum() < 3:
        return None, False
    medians = np.nanmedian(thirds[used], 1)
    scatter = 1.5 * np.nanmedian(np.abs(thirds[used] - medians[:, None]), 1)
    variances = 2 * scatter**2 / counts[used] + _ANATOMY**2

    operator = np.diff(np.eye(size), 3, axis=0)[used]
    gain = np.sum(operator[0] ** 2)  # on the variance of independent offsets
    spread = np.sqrt(np.average(medians**2, weights=1 / variances) / gain)
    covariance = spread**2 * operator @ operator.T + np.diag(variances)
    offsets = spread**2 * operator.T @ np.linalg.solve(covariance, medians)
    # An offset is the same across its slice, and a step of the field is not.
    stands_out = np.mean(medians**2 / variances) > _SIGNIFICANT**2
    return SliceOffsets(axis, offsets, float(spread)), bool(stands_out and spread > _LEAST_SPREAD)


def noisy_share(phase: np.ndarray) -> float:
    """Compute the share of the measured voxels around which the phase looks random."""
    bends = np.diff(phase, 2, axis=int(np.argmax(phase.shape)))
    known = np.isfinite(bends)
    once, twice, count = (
        ndimage.uniform_filter(np.where(known, v, 0.0), 5)[known]
        for v in (np.cos(bends), np.cos(2 * bends), 1)
    )
    # A band of balanced SSFP is half a turn, which doubling takes away.
    return float(np.mean(np.maximum(once, twice) < 0.3 * count)) if known.any() else 0.0


def has_bands(phase: np.ndarray) -> bool:
    """Tell whether an unwrapped phase in rad has bands of balanced SSFP.

    An open fringe line also leaves steps, but it is abrupt only at its end, while a band is abrupt
    throughout.
    """
    steps = [np.diff(phase, axis=axis, append=np.nan) for axis in range(3)]
    jumps = np.any([np.abs(wrapped(each)) > _JUMP for each in steps], 0)
    remaining = np.any([np.abs(wrapped(2 * each)) > _JUMP for each in steps], 0)  # as in noise
    least = max(_longest_seam(phase), _ABRUPT * _seams(phase).sum(), 2 * remaining.sum())
    return bool(jumps.sum() > least)


def _seams(phase: np.ndarray) -> np.ndarray:
    """Find the voxels from which the phase steps by more than π to the next voxel."""
    steps = [np.diff(phase, axis=axis, append=np.nan) for axis in range(3)]
    return np.asarray(np.any([np.abs(each) > np.pi for each in steps], 0))


def remaining_faults(phase: np.ndarray) -> list[str]:
    """Warn if an unwrapped phase is only noise in part of the body, or has an open fringe line."""
    if (share := noisy_share(phase)) > _NOISY:
        return [
            Remark(
                "noise-in-mask",
                f"The phase is only noise in {share:.0%} of the body, which spoils the maps. Give "
                "a --mask that leaves the air out, or give the magnitude image as --image.",
            )
        ]
    pieces, count = ndimage.label(seams := _seams(phase), np.ones((3, 3, 3)))
    if count == 0 or (sizes := np.bincount(pieces[seams])).max() < _longest_seam(phase):
        return []
    if has_bands(phase):
        return []
    voxels = np.argwhere(pieces == sizes.argmax())
    box = ", ".join(f"{low}–{high}" for low, high in zip(voxels.min(0), voxels.max(0), strict=True))
    return [
        Remark(
            "fringe-line",
            f"Steps of a whole turn remain after unwrapping, within the array's indices {box}. "
            "That is an open fringe line, as a poor combination of receive channels leaves. The "
            "maps are wrong around it. Combine the channels in another way, or leave that region "
            "out of the --mask.",
        )
    ]


def _longest_seam(phase: np.ndarray) -> float:
    """Give the size in voxels from which a seam counts as a fault. It is smaller in a slice."""
    return _LONGEST_SEAM ** (0.5 if 1 in phase.shape else 1)
