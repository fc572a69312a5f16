"""Less weight for voxels that stand out, as in a Student's t model (Lange et al. 1989)."""

from typing import NamedTuple

import torch
from torch import Tensor

from pifon.field.local_mean import LocalMean
from pifon.methods.solved.noise.errors import LEAST_NOISE, Errors
from pifon.methods.solved.noise.spectra import spectrum_of

_ROUGH = 4.0  # times the median power: a neighbourhood so rough counts half
_FAR = 7.0  # times the median residual: one so far off counts half
_TELLING = 0.003  # m: the blur after which a region's errors are measured. Tissues show at it


class Discounted(NamedTuple):
    errors: Errors
    trust: Tensor  # below 1 where the residual is unlike a lesion's: in a band, or in flow


def without_outliers(
    errors: Errors, residual: Tensor, full: Tensor, fluid: Tensor | float = 0.0
) -> Discounted:
    """Give the voxels that stand out less than their `full` weight.

    Bands are rough, and a lesion's field is smooth. So is flow, but that needs a `fluid`.
    """
    lattice = errors.box.lattice

    def excess(values: Tensor) -> Tensor:
        power = torch.from_numpy(lattice.pooled((full * values**2).numpy()))
        return power / power[full > 0].median().clamp(min=LEAST_NOISE**2)

    detail = errors.mean.detail(residual)
    rough = excess(torch.from_numpy(lattice.laplacian(detail.numpy()) / 6)) / _ROUGH
    far = excess(detail)
    trust = 1 / (1 + rough**2 + (fluid * far / _ROUGH) ** 2)
    return Discounted(Errors(errors.box, full * trust / (1 + (far / _FAR**2) ** 2)), trust)


def levelled(errors: Errors, residual: Tensor, strength: Tensor) -> Errors:
    """Give less weight to regions whose errors are larger throughout, as by the sinuses."""
    box, weights, weighted = errors.box, errors.weights, errors.weighted(residual)
    spectrum = spectrum_of(weighted, box).clamp(min=LEAST_NOISE**2)
    band = spectrum.rsqrt() * torch.exp(-box.k_squared * _TELLING**2 / 2)
    power = box.filter(weighted, band) ** 2
    counted = (weights / weights[weights > 0].median()).clamp(max=1)
    typical = power[counted > 0.5].median().clamp(min=1e-6)
    # A mean of logarithms, which a small lesion hardly raises.
    level = LocalMean(box, counted).of((power / typical + 0.3).log())
    excess = 1.5 * strength * (level - level.median())
    return Errors(box, weights / excess.exp().clamp(1))
