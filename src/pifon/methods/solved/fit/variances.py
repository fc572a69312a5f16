"""The variance of each bump's height, from the data, as in sparse Bayesian learning (Tipping 2001).

All bumps of one size share a variance, which is what their gradient shows beyond what the errors
would give. Since C holds the errors' correlation, smooth noise adds nothing to it. Where a few
neighbours stand out even from that, they get a variance of their own, and so keep their height.
"""

from typing import NamedTuple

from torch import Tensor

from pifon.field.box import Bumps
from pifon.methods.solved.model.anomalies import OVERLAP

_LEAST = 0.01**2
_THRESHOLD = 4.0  # times the expected power, beyond which a bump's prior widens
_DAMPING = 4.0  # the shared variance starts this many times too low, and falls no faster per round
_CLIP = 3.0**2  # times the expected power: a lesion adds no more to the shared variance
_FINE = 0.007  # m: finer bumps are many, and faults of single voxels look like them
_WELL_SEEN, _HARDLY_SEEN = 20, 1000  # how many times a bump's precision may lie below the mean
_STRICTNESS = 3  # the power by which a bump's eligibility falls with its confounds


class Confounds(NamedTuple):
    """The causes other than a lesion that can make a bump seem significant, in each voxel."""

    error: Tensor  # see `equation_error`
    inlier_weights: Tensor  # below 1 at outliers and on the boundary, where errors have heavy tails
    fluid: Tensor  # a rise of σ hardly shows in a good conductor, and flow there looks like a rise


class Evidence(NamedTuple):
    """What the data say about the bumps of one size. Each array has a value for each bump."""

    heights: Tensor
    gradient: Tensor  # of the misfit
    curvature: Tensor


def estimated(
    bumps: Bumps,
    carrier: Tensor,
    evidence: Evidence,
    confounds: Confounds,
    shared: float,
    most: float,
) -> tuple[float, Tensor]:
    """Estimate the prior variances of the heights of one layer of bumps.

    Args:
        bumps: The layer.
        carrier: (voxels,) how strongly the anomaly acts in each voxel.
        evidence: The bumps' heights, and the misfit's gradient and curvature by them.
        confounds: What else can make a bump seem significant.
        shared: The shared variance from the last round, or zero in the first round.
        most: The upper limit of the shared variance, and of what a bump may add to it.

    Returns:
        The new shared variance, and the whole variance of each bump as (bumps,).
    """
    squares = carrier**2  # each bump sees the mean of the confounds, weighted by these
    error, inlier_weights, fluid, size = (
        (bumps.sums(each * squares) / bumps.sums(squares).clamp(min=1e-9)).ravel()
        for each in (confounds.error**2, confounds.inlier_weights, confounds.fluid, squares)
    )
    precision = evidence.curvature + 1e-20
    alone = evidence.heights - evidence.gradient / precision  # what the data say, with no prior
    powers = OVERLAP * alone**2
    shared = min(_shared_variance(powers, precision, inlier_weights, shared), most)

    # What a bump would show if it had no variance of its own.
    null_power = shared + 1 / precision + error / size.clamp(min=1e-6)
    ratios = bumps.pooled(powers / null_power)
    # The curvature is too inexact to predict the power of the errors, so the scatter calibrates it.
    scatter = ratios[precision >= precision.mean() / _WELL_SEEN].median().clamp(min=1)
    eligibility = _eligibility(precision, inlier_weights, fluid * (bumps.pooled(alone) > 0))
    own = (eligibility * ratios - scatter * detection_threshold(bumps)).clamp(min=0) * null_power
    return shared, shared + own.minimum(eligibility * most)


def _shared_variance(
    powers: Tensor, precision: Tensor, inlier_weights: Tensor, last: float
) -> float:
    """Update the variance v that all bumps share, by one step of Fisher's scoring.

    A bump's expected power is v + 1/precision. So each bump's excess over 1/precision estimates v,
    and counts by the inverse square of that expected power.

    Args:
        powers: (bumps,) the squares of the heights that the data alone suggest.
        precision: (bumps,) the inverse of the variance that the noise gives each height.
        inlier_weights: (bumps,) from 0 among outliers to 1 elsewhere.
        last: The last round's v, or zero in the first round.
    """
    weights = (inlier_weights * precision / (1 + last * precision)) ** 2
    excess = powers.minimum(_CLIP * (last + 1 / precision)) - 1 / precision
    found = float((weights * excess).sum() / weights.sum().clamp(min=1e-30))
    # In the first round, each size of bumps would claim the variance of all sizes together.
    return max(found if last else found / _DAMPING, last / _DAMPING, _LEAST)


def _eligibility(precision: Tensor, inlier_weights: Tensor, rising_fluid: Tensor) -> Tensor:
    """Rate from 0 to 1 how far each bump may have a variance of its own. All arrays are (bumps,).

    The rating is 0 if the data hardly see the bump, or if it lies among outliers. It is also 0 if
    the bump raises σ and at least half of it lies in fluid, since flow looks the same.
    `rising_fluid` is the share of a bump that lies in fluid if the bump raises σ, and otherwise 0.
    """
    reliable = inlier_weights * (1 - 2 * rising_fluid).clamp(min=0)
    return reliable**_STRICTNESS * (precision > precision.mean() / _HARDLY_SEEN)


def detection_threshold(bumps: Bumps) -> float:
    """Give the multiple of the expected power above which a bump gets a variance of its own."""
    return _THRESHOLD + (_FINE / bumps.spacing) ** 2
