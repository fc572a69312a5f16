"""The variance of each bump's height, from the data, as in sparse Bayesian learning (Tipping 2001).

All bumps of one size share a variance, which is what their gradient shows beyond what the errors
would give. Since C holds the errors' correlation, smooth noise adds nothing to it. Where a few
neighbours stand out even from that, they get a variance of their own, and so keep their height.
"""

from typing import NamedTuple

from torch import Tensor

from pifon.methods.solved.box import Bumps
from pifon.methods.solved.options import TUNING

_LEAST, _MOST = 0.01**2, 2.0**2
_DAMPING = 4.0  # the shared variance falls by no more in a round, and starts so much too low
_CLIP = 3.0**2  # times the expected power: a lesion adds no more to the shared variance
_FINE = 0.007  # m: finer bumps are many, and faults of single voxels pass for them


class Variances(NamedTuple):
    shared: float
    each: Tensor


def estimated(
    bumps: Bumps, heights: Tensor, gradient: Tensor, curvature: Tensor, shared: float, error: Tensor
) -> Variances:
    """After a step of Fisher's scoring from the `shared` variance, which starts at zero.

    `error` is the variance of the heights that the equation's own error would give.
    """
    precision = TUNING.overlap * curvature + 1e-20
    # What the data alone say of each height, with its neighbours' share, squared.
    powers = TUNING.overlap * (heights - gradient / precision) ** 2
    weights = (precision / (1 + shared * precision)) ** 2
    excess = powers.minimum(_CLIP * (shared + 1 / precision)) - 1 / precision
    found = float((weights * excess).sum() / weights.sum().clamp(min=1e-30))
    # At first each size claims what all of them will share.
    shared = min(max(found if shared else found / _DAMPING, shared / _DAMPING, _LEAST), _MOST)

    expected, informed = shared + error + 1 / precision, precision >= precision.mean() / 20
    ratios = bumps.pooled(powers / expected)
    # The curvature is too rough to say what the errors give. The bumps' own scatter does.
    scatter = ratios[informed].median().clamp(min=1)
    own = (ratios - scatter * threshold(bumps)).clamp(min=0) * expected
    own *= precision > precision.mean() / 1000
    return Variances(shared, shared + own.clamp(max=_MOST))


def threshold(bumps: Bumps) -> float:
    """Times the expected power, beyond which a bump stands out."""
    return TUNING.standing_out + (_FINE / bumps.spacing) ** 2
