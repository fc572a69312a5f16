"""Departures: places where the map differs from its guides by more than the errors explain.

Most of a body has no lesion, so the anomalies' own scatter gives the distribution that a score has
where nothing is there. That is an empirical null (Efron 2004). The threshold allows for the number
of places that are searched.
"""

from typing import Any, NamedTuple

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage, special

from pifon.data.measurement import Measurement
from pifon.data.voxels import scatter
from pifon.field.box import Box, Bumps
from pifon.field.linear import tensor
from pifon.methods.solved.fit.rounds import Round
from pifon.methods.solved.fit.variances import detection_threshold
from pifon.methods.solved.model.anomalies import OVERLAP

_BLUR = 0.004  # m: the standard deviation of the Gaussian over which a place is scored
_SLOW = 0.024  # m between the bumps over which the surroundings of a place are averaged
_PLACE = 0.012  # m: scores that lie further apart than this are about independent
_FALSE_ALARMS = 0.05  # the chance of any false alarm in a body that has no lesion
_DEGREES = 10  # of freedom of the null's t distribution, whose tails are heavier than a Gaussian's
_CLIP = 2.0**2  # times the null's variance: a lesion adds no more to it
_LEAST_SCALE = 0.6  # of the scores. They have about this scale if the fit's uncertainty is right
_SMALLEST = 0.008  # m: the least diameter of a departure that is listed
_SLIGHTEST = 0.3  # the least contrast of a listed departure, as a share of the expected σ
_FIT_BLUR = 0.003  # m, by which the fit itself spreads a lesion: set by lesions of graded contrast
_LESIONS = 0.010, 0.020  # m: the diameters for which the limit of detection is reported


class Null(NamedTuple):
    """The scores of a fit, and what they would be with no lesion. Arrays run over its voxels."""

    scores: np.ndarray  # of the anomalies around each voxel, in the null's standard deviations
    sd: np.ndarray  # of the anomalies' local mean, over σ̄
    threshold: float  # beyond which a score is clear


def empirical_null(
    anomaly: np.ndarray, variance: np.ndarray, equation_error: np.ndarray, box: Box
) -> Null:
    """Score the anomaly around each voxel against the scatter that it has without a lesion.

    Args:
        anomaly: (voxels,) the fitted anomaly of σ over σ̄.
        variance: (voxels,) the least variance that the anomaly has without a lesion.
        equation_error: (voxels,) the anomaly that the equation's own error can cause.
        box: The box around the body.
    """
    lattice, contrast = box.lattice, equation_error + 0.02
    # A slow change of the tissue is no lesion, and would widen the null.
    slow, plain = Bumps(box, _SLOW), tensor(1 / contrast)
    usual = tensor(anomaly.clip(*np.quantile(anomaly, [0.03, 0.97])))
    anomaly = anomaly - (slow.blurred(plain * usual) / slow.blurred(plain)).numpy()

    def blurred(values: np.ndarray) -> np.ndarray:
        volume = np.nan_to_num(scatter(values.astype(np.float32), lattice.mask))
        widths = lattice.active * _BLUR / lattice.spacing
        return ndimage.gaussian_filter(volume, widths, mode="constant")[lattice.mask]

    # Anomalies scatter more near strong contrast and near the boundary.
    ones = np.ones(lattice.size)
    causes = np.stack([ones, np.log(contrast), blurred(blurred(ones))], 1)
    weights = lattice.inner / np.sqrt(np.maximum(variance, _variance_by(causes, anomaly)))
    scores = blurred(weights * anomaly)
    scores -= np.median(scores)
    scale = max(np.quantile(np.abs(scores), 0.9) / special.ndtri(0.95), _LEAST_SCALE)
    places = max(lattice.size * np.prod(lattice.spacing[lattice.active] / _PLACE), 1)
    threshold = -special.stdtrit(_DEGREES, _FALSE_ALARMS / 2 / places)
    return Null(scores / scale, scale / (blurred(weights) + 1e-9), float(threshold))


def _variance_by(causes: np.ndarray, anomaly: np.ndarray) -> np.ndarray:
    """Fit ln variance as a linear function of the `causes`, by Fisher's scoring."""
    squares = anomaly.astype(float) ** 2 + 1e-8
    projection = np.linalg.pinv(causes.T @ causes) @ causes.T
    logs = np.full(len(squares), np.log(squares.mean()))
    for _ in range(15):
        logs += 0.7 * causes @ (projection @ (np.minimum(squares / np.exp(logs), _CLIP) - 1))
    return np.exp(logs)


def clear_departures(
    scores: np.ndarray, threshold: float, maps: tuple[np.ndarray, np.ndarray], scan: Measurement
) -> list[dict[str, Any]]:
    """List each connected blob whose peak is beyond the `threshold`, the largest first.

    A blob is where the score is over half of the score at its peak.

    Args:
        scores: (voxels,) as in `Null.scores`, on the scan's grid.
        threshold: The score beyond which a departure is clear.
        maps: σ, and the σ that the guides predict, each (voxels,) in S/m.
        scan: The scan, which gives the mask and the grid.

    Returns:
        A row for each blob. Its place is its peak, in mm by the scan's affine. Its diameter is in
        mm.
    """
    points = 1e3 * apply_affine(scan.grid.affine, np.argwhere(scan.mask))
    sides = scan.grid.spacing[scan.grid.active]
    ball = {2: np.pi / 4, 3: np.pi / 6}[len(sides)]
    volume, rows = np.nan_to_num(scatter(scores, scan.mask)), []
    for sign in (1, -1):
        parts = ndimage.label(sign * volume > threshold / 2)[0][scan.mask]
        for number in np.unique(parts[sign * scores > threshold]):
            heights = sign * scores * (parts == number)
            peak = int(heights.argmax())
            blobs = ndimage.label(scatter(heights, scan.mask) > heights[peak] / 2)[0][scan.mask]
            where = blobs == blobs[peak]
            diameter = (where.sum() * sides.prod() / ball) ** (1 / len(sides))
            found, expected = (float(each[where].mean()) for each in maps)
            if diameter >= _SMALLEST and abs(found - expected) > _SLIGHTEST * expected:
                # A wide blob has a flat top, whose peak shows only under a blur of its own size.
                blob = np.nan_to_num(scatter(heights * where, scan.mask))
                matched = ndimage.gaussian_filter(blob, diameter / 4 / scan.grid.spacing)
                place = np.argmax(matched[scan.mask] * where)
                row = dict(zip("xyz", points[place].round(1).tolist(), strict=True))
                row |= {"diameter": round(1e3 * float(diameter), 1), "voxels": int(where.sum())}
                row |= {"conductivity": found, "expected": expected}
                rows.append(row | {"peak": float(heights[peak])})
    return sorted(rows, key=lambda row: -row["diameter"])


def least_contrasts(null: Null, final: Round, level: float) -> dict[float, float]:
    """Estimate the least contrast at which a lesion is listed as a departure.

    The estimate holds for half of the body. The lesion must first be strong enough for its bumps to
    get a variance of their own, and then its score must pass the threshold.

    Args:
        null: The scores' distribution without a lesion.
        final: A round that begins from the finished fit's state.
        level: σ̄ in S/m.

    Returns:
        The contrast in S/m, for each diameter of a lesion in m.
    """
    plain, state, spacings, heights = final.anomalies[0], final.state, [], []
    curvatures = 1 / state.covariances[plain.name] - 1 / state.variances[plain.name]
    for (bumps, each), shared in zip(
        plain.by_layer(curvatures), state.shared[plain.name], strict=True
    ):
        expected = float(shared + 1 / bumps.variances(each).median().clamp(min=1e-12))
        spacings.append(bumps.spacing)
        heights.append(np.sqrt(detection_threshold(bumps) * expected * OVERLAP))
    radii = np.divide(_LESIONS, 2)
    fitted = np.exp(np.interp(np.log(radii), np.log(spacings), np.log(heights)))
    # The share of the score's Gaussian that lies within the lesion, as the fit has it.
    within = special.chdtr(final.model.lattice.active.sum(), radii**2 / (_BLUR**2 + _FIT_BLUR**2))
    scored = null.threshold * np.median(null.sd) / within
    least = level * np.maximum(np.hypot(fitted, scored), _SLIGHTEST)
    return dict(zip(_LESIONS, least.tolist(), strict=True))
