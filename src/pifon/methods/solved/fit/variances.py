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
_STANDING_OUT = 4.0  # times the expected power, beyond which a bump's prior widens
_DAMPING = 4.0  # the shared variance falls by no more in a round, and starts so much too low
_CLIP = 3.0**2  # times the expected power: a lesion adds no more to the shared variance
_FINE = 0.007  # m: finer bumps are many, and faults of single voxels pass for them


class Doubts(NamedTuple):
    """What else may stand out, in each voxel."""

    error: Tensor  # see `equation_error`
    trust: Tensor  # below 1 among outliers and on the boundary, whose errors have heavy tails
    fluid: Tensor  # a rise of σ hardly shows in a good conductor, and its flow looks like one


class Evidence(NamedTuple):
    """Of the bumps of one size."""

    heights: Tensor
    gradient: Tensor  # of the misfit
    curvature: Tensor


def estimated(
    bumps: Bumps, carrier: Tensor, evidence: Evidence, doubts: Doubts, shared: float, most: float
) -> tuple[float, Tensor]:
    """The variance that these bumps share, and each one's.

    The first is a step of Fisher's scoring on from `shared`, which is zero in the first round.
    """
    squares = carrier**2
    error, trust, fluid, size = (
        (bumps.sums(each * squares) / bumps.sums(squares).clamp(min=1e-9)).ravel()
        for each in (doubts.error**2, doubts.trust, doubts.fluid, squares)
    )
    precision = evidence.curvature + 1e-20
    alone = evidence.heights - evidence.gradient / precision  # what the data say, with no prior
    powers = OVERLAP * alone**2
    weights = (trust * precision / (1 + shared * precision)) ** 2
    excess = powers.minimum(_CLIP * (shared + 1 / precision)) - 1 / precision
    found = float((weights * excess).sum() / weights.sum().clamp(min=1e-30))
    # At first each size claims what all of them will share.
    shared = min(max(found if shared else found / _DAMPING, shared / _DAMPING, _LEAST), most)

    # What a bump would show if it had no variance of its own.
    null_power = shared + 1 / precision + error / size.clamp(min=1e-6)
    ratios = bumps.pooled(powers / null_power)
    # The curvature is too rough to say what the errors give. The bumps' own scatter does.
    scatter = ratios[precision >= precision.mean() / 20].median().clamp(min=1)
    # None gets one among outliers, or for a rise within fluid.
    belief = (trust * (1 - 2 * fluid * (bumps.pooled(alone) > 0)).clamp(min=0)) ** 3
    belief *= precision > precision.mean() / 1000
    own = (belief * ratios - scatter * standing_out(bumps)).clamp(min=0) * null_power
    return shared, shared + own.minimum(belief * most)


def standing_out(bumps: Bumps) -> float:
    """Give the multiple of the expected power beyond which a bump stands out."""
    return _STANDING_OUT + (_FINE / bumps.spacing) ** 2
