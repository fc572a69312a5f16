"""Extrapolating the phases of gradient echoes to an echo time of zero.

    φ(echo) = φ + 2π f TE ± p / 2

f is B0's offset, and p is the smooth phase that a bipolar readout adds to every other echo.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pifon.data.voxels import scatter
from pifon.preprocess.tools.polynomials import robust_fit, smooth_basis
from pifon.preprocess.tools.unwrap import TURN, unwrap, wrapped

_STRAY = 4.0  # times the median misfit of the line, beyond which a voxel loses weight
_CUT = 0.6  # rad, by which the wrap is moved from π, so that a half turn has one sign throughout


class Echo(NamedTuple):
    """One echo's phase, weight and time. The arrays run over the measured voxels."""

    phase: np.ndarray  # rad, wrapped or not
    weight: np.ndarray  # its inverse variance, in any scale
    time: float  # s


def difference(later: Echo, earlier: Echo, where: np.ndarray) -> np.ndarray:
    """Compute the phase of `later` minus that of `earlier` in rad, unwrapped in space.

    The result is right up to a number of whole turns that is the same in all voxels of `where`.
    """
    return unwrap(scatter(wrapped(later.phase - earlier.phase), where), where)[where]


def smooth(values: np.ndarray, where: np.ndarray, degree: int) -> np.ndarray:
    """Fit a polynomial robustly to `values` at the voxels of `where`, and give its values there."""
    basis = smooth_basis(np.argwhere(where).astype(float), degree)
    return basis @ robust_fit(basis, values)


class Line(NamedTuple):
    """The result of fitting a line through each voxel's phases against the echo time."""

    at_zero: Echo
    residuals: np.ndarray  # (echoes, voxels) in rad


def local_mean(values: np.ndarray, where: np.ndarray, size: int = 5) -> np.ndarray:
    """Average over the measured voxels within a cube of `size` voxels."""
    volumes = np.nan_to_num(scatter(values.astype(np.float32), where)), where.astype(np.float32)
    total, share = (ndimage.uniform_filter(each, size)[where] for each in volumes)
    return np.asarray(total / share)


def line_through(echoes: list[Echo], where: np.ndarray, bipolar: bool = True) -> Line:
    """Fit a weighted line through each voxel's phases against the echo time.

    Args:
        echoes: The echoes in the order of their times.
        where: The mask of the voxels that the echoes run over.
        bipolar: Whether every other echo may have a smooth phase of its own.
    """
    times, weights = np.array([e.time for e in echoes]), np.array([e.weight for e in echoes])
    steps = _steps([difference(b, a, where) for a, b in pairwise(echoes)], np.diff(times))
    totals = np.cumsum([np.zeros(where.sum()), *steps], 0)
    polarity = _polarity(totals, times, where) if bipolar else np.zeros_like(totals)

    phases = [echoes[0].phase - polarity[0], echoes[0].phase + totals[1] - polarity[1]]
    for count, echo in enumerate(echoes[2:], 2):  # a late echo may wrap within a voxel
        start, slope, _ = _line(times[:count], np.array(phases), weights[:count])
        predicted = start + slope * times[count]
        stray = wrapped(echo.phase - polarity[count] - predicted - _CUT) + _CUT
        phases.append(predicted + stray)
    start, slope, weight = _line(times, np.array(phases), weights)

    residuals = phases - start - slope * times[:, None]
    if len(echoes) > 2:  # beside air, B0 changes within a voxel and bends the line
        misfit = np.sum(weights * residuals**2, 0)
        weight = weight * inlier_weights(misfit)
    return Line(Echo(start, weight, 0.0), residuals)


def inlier_weights(misfit: np.ndarray) -> np.ndarray:
    """Give each voxel the weight 1, or less if its squared `misfit` is far above the median."""
    return np.asarray(1 / np.maximum(misfit / (_STRAY * np.median(misfit) + 1e-30), 1))


def _steps(differences: list[np.ndarray], gaps: np.ndarray) -> list[np.ndarray]:
    """Add to each phase difference the whole turns with which one frequency explains all best.

    `differences` are in rad, and `gaps` are the times between the echoes in s. If two frequencies
    fit equally well, the frequency nearer to zero is taken.
    """
    means = np.mean(differences, 1)
    rates = np.linspace(-TURN, TURN, 2001)[:, None] / gaps.min()
    errors = wrapped(means - rates * gaps)
    signs = (-1) ** np.arange(len(gaps))
    errors -= 0.8 * np.mean(errors * signs, 1, keepdims=True) * signs  # most of a bipolar step
    costs = np.sum(errors**2 + 1e-3 * (rates * gaps.min()) ** 2, 1)
    turns = np.round((rates[costs.argmin()] * gaps - means) / TURN)
    return [each + TURN * turn for each, turn in zip(differences, turns, strict=True)]


def _polarity(totals: np.ndarray, times: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Estimate the bipolar readout's phase ± p / 2 in rad, as (echoes, voxels).

    The sign alternates either along the list of echoes, or along an evenly spaced train from which
    some echoes are absent. `totals` holds each echo's phase minus the first echo's.
    """
    places = (times - times[0]) / np.diff(times).min()
    trials = []
    orders = [places.round()] if np.allclose(places, places.round(), atol=0.05) else []
    if len(times) > 3 or not orders:  # three echoes fit either
        orders.append(np.arange(len(times)))
    for numbers in orders:
        signs = numbers % 2 - 0.5
        design = np.column_stack([np.ones(len(times)), times / times[-1], signs])
        if np.linalg.matrix_rank(design) == 3:
            added = np.outer(signs, smooth(np.linalg.pinv(design)[2] @ totals, where, 2))
            line = design[:, :2] @ np.linalg.pinv(design[:, :2])
            misfit = np.median(np.abs(totals - added - line @ (totals - added)).sum(0))
            trials.append((misfit, added))
    return min(trials, key=lambda trial: trial[0])[1] if trials else np.zeros_like(totals)


def _line(
    times: np.ndarray, phases: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit a weighted line through `phases` (echoes, voxels) in rad against `times` in s.

    Give the line's value at time zero, its slope in rad/s, and the inverse variance of the value at
    time zero.
    """
    total = weights.sum(0)
    centre = times @ weights / total
    offsets = times[:, None] - centre
    spread = np.sum(weights * offsets**2, 0)
    slope = np.sum(weights * offsets * phases, 0) / spread
    start = np.sum(weights * phases, 0) / total - slope * centre
    return start, slope, 1 / (1 / total + centre**2 / spread)
