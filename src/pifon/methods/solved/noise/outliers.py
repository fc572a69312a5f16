"""Lower weights for outliers, as in a Student's t model (Lange et al. 1989)."""

from typing import NamedTuple

import torch
from torch import Tensor

from pifon.field.local_mean import LocalMean
from pifon.methods.solved.noise.errors import LEAST_NOISE, Errors
from pifon.methods.solved.noise.spectra import spectrum_of

_ROUGH = 4.0  # times the median power: a neighbourhood this rough gets half the weight
_FAR = 7.0  # times the median residual: a residual this large gets half the weight
_REGIONAL_BLUR = 0.003  # m: regional errors are measured after this blur, at which tissues show


class Reweighted(NamedTuple):
    """The errors with their new weights, and the factor in them that marks artefacts."""

    errors: Errors
    inlier_weights: Tensor  # below 1 in bands and in flow, where no lesion explains the residual


def without_outliers(
    errors: Errors, residual: Tensor, full: Tensor, fluid: Tensor | float = 0.0
) -> Reweighted:
    """Lower the weights of the voxels whose residual is an outlier.

    Banding artefacts leave a rough residual, while a lesion leaves a smooth residual. Flow also
    leaves a smooth residual, but only in fluid.

    Args:
        errors: The current covariance, which gives the local mean.
        residual: (voxels,) the model less the data, in rad or as a share of |B1+|.
        full: (voxels,) the weights that the voxels have if none is an outlier.
        fluid: (voxels,) how much each voxel is like fluid. It is 0 in solid tissue.
    """
    lattice = errors.box.lattice

    def excess(values: Tensor) -> Tensor:
        """Compute the local power of the `values` over its median."""
        power = torch.from_numpy(lattice.pooled((full * values**2).numpy()))
        return power / power[full > 0].median().clamp(min=LEAST_NOISE**2)

    detail = errors.mean.detail(residual)
    rough = excess(torch.from_numpy(lattice.laplacian(detail.numpy()) / 6)) / _ROUGH
    far = excess(detail)
    inlier_weights = 1 / (1 + rough**2 + (fluid * far / _ROUGH) ** 2)
    return Reweighted(
        Errors(errors.box, full * inlier_weights / (1 + (far / _FAR**2) ** 2)), inlier_weights
    )


def with_regional_weights(errors: Errors, residual: Tensor, strength: Tensor) -> Errors:
    """Give less weight to regions whose errors are larger throughout, as near the sinuses.

    Args:
        errors: The current covariance.
        residual: (voxels,) the model less the data, in rad or as a share of |B1+|.
        strength: (voxels,) from 0, which keeps a weight, to 1, which lowers it in full.
    """
    box, weights, weighted = errors.box, errors.weights, errors.weighted(residual)
    spectrum = spectrum_of(weighted, box).clamp(min=LEAST_NOISE**2)
    band = spectrum.rsqrt() * torch.exp(-box.k_squared * _REGIONAL_BLUR**2 / 2)
    power = box.filter(weighted, band) ** 2
    counted = (weights / weights[weights > 0].median()).clamp(max=1)
    typical = power[counted > 0.5].median().clamp(min=1e-6)
    # A mean of logarithms, which a small lesion hardly raises.
    level = LocalMean(box, counted).of((power / typical + 0.3).log())
    excess = 1.5 * strength * (level - level.median())
    return Errors(box, weights / excess.exp().clamp(1))
