"""The power spectrum of a residual in the body."""

import numpy as np
import torch
from torch import Tensor

from pifon.field.box import Box

_LAG = 6.0  # voxels over which errors are correlated, which sets the spectrum's resolution
_SHELLS = 40
_FEWEST_WAVES = 60  # in the innermost shell


def spectrum_of(values: Tensor, box: Box) -> Tensor:
    """Estimate the power spectrum of the `values`, which run over the body's voxels.

    The estimate is the periodogram, smoothed by a Gaussian window on the lags (Blackman and Tukey
    1958). It has one value for each wave vector of the `box`.
    """
    power = torch.view_as_real(torch.fft.rfftn(box.volume(values))).square().sum(-1) / len(values)
    # The power falls steeply with |k|. Smoothing would blur this trend, so it is divided out first.
    radial = radial_mean(power, box)
    covariance = torch.fft.irfftn(power / radial, box.shape)
    for axis, size in enumerate(box.shape):
        lags = torch.fft.fftfreq(size) * size / min(_LAG, size / 8)
        covariance = (covariance.movedim(axis, -1) * torch.exp(-(lags**2) / 2)).movedim(-1, axis)
    return radial * torch.fft.rfftn(covariance).real.clamp(min=0)


def radial_mean(power: Tensor, box: Box) -> Tensor:
    """Average the `power` over shells of equal |k|, and return that mean at each wave vector.

    The shells widen with |k|, and the result is interpolated linearly between them.
    """
    place = (_SHELLS * (box.k_squared / box.k_squared.max()).sqrt().sqrt()).ravel()
    lower, share = place.long(), place.frac()
    total, count = (
        torch.bincount(lower, (1 - share) * each, _SHELLS + 2)
        + torch.bincount(lower + 1, share * each, _SHELLS + 2)
        for each in (power.ravel(), torch.ones(len(place)))
    )
    inner = count.cumsum(0) - count < _FEWEST_WAVES
    means = torch.where(inner, total[inner].sum() / count[inner].sum(), total / count.clamp(1e-6))
    return torch.lerp(means[lower], means[lower + 1], share).view(power.shape).clamp(min=1e-20)


def noise_floor(profile: Tensor, box: Box) -> tuple[float, float]:
    """Find the noise floor of a radial spectrum: its power, and its k² in (rad/m)².

    The floor is sought at middle wavelengths, since anatomy adds power to the longer waves and
    ringing adds power to the shortest.
    """
    nyquist = np.pi / box.spacing[np.array(box.shape) > 1].max()
    between = (box.k_squared > (0.2 * nyquist) ** 2) & (box.k_squared < (0.8 * nyquist) ** 2)
    least = torch.where(between, profile, torch.inf).argmin()
    return float(profile.ravel()[least]), float(box.k_squared.ravel()[least])
