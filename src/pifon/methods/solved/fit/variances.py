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
        The new shared variance, after one step of Fisher's scoring, and the whole variance of each
        bump, as (bumps,).
    """
    squares = carrier**2
    error, inlier_weights, fluid, size = (
        (bumps.sums(each * squares) / bumps.sums(squares).clamp(min=1e-9)).ravel()
        for each in (confounds.error**2, confounds.inlier_weights, confounds.fluid, squares)
    )
    precision = evidence.curvature + 1e-20
    alone = evidence.heights - evidence.gradient / precision  # what the data say, with no prior
    powers = OVERLAP * alone**2
    weights = (inlier_weights * precision / (1 + shared * precision)) ** 2
    excess = powers.minimum(_CLIP * (shared + 1 / precision)) - 1 / precision
    found = float((weights * excess).sum() / weights.sum().clamp(min=1e-30))
    # In the first round, each size of bumps would claim the variance of all sizes together.
    shared = min(max(found if shared else found / _DAMPING, shared / _DAMPING, _LEAST), most)

    # What a bump would show if it had no variance of its own.
    null_power = shared + 1 / precision + error / size.clamp(min=1e-6)
    ratios = bumps.pooled(powers / null_power)
    # The curvature is too inexact to predict the power of the errors, so the scatter calibrates it.
    scatter = ratios[precision >= precision.mean() / 20].median().clamp(min=1)
    # A bump gets no variance of its own among outliers, or for a rise of σ within fluid.
    eligibility = (inlier_weights * (1 - 2 * fluid * (bumps.pooled(alone) > 0)).clamp(min=0)) ** 3
    eligibility *= precision > precision.mean() / 1000
    own = (eligibility * ratios - scatter * detection_threshold(bumps)).clamp(min=0) * null_power
    return shared, shared + own.minimum(eligibility * most)


def detection_threshold(bumps: Bumps) -> float:
    """Give the multiple of the expected power above which a bump gets a variance of its own."""
    return _THRESHOLD + (_FINE / bumps.spacing) ** 2
