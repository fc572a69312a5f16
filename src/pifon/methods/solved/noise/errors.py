"""C, the covariance of all that the model misses in one image, estimated from its residual r.

    C⁻¹ = Dᵀ √w S⁻¹ √w D

D takes out the local mean, and with it nearly all that depends on the body's boundary. w is each
voxel's weight, which falls for outliers. S is the spectrum of what is left, as in Whittle's
likelihood (1953): noise, ringing and the equation's error are all in it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pifon.field.box import Box
from pifon.field.local_mean import LocalMean
from pifon.methods.solved.noise.spectra import noise_floor, radial_mean, spectrum_of

LEAST_NOISE = 3e-4  # in rad, or as a share of the median |B1+|
_SMOOTH_ERROR = 0.005  # as a share of |εc|: the least error assumed at long wavelengths


@dataclass(frozen=True, eq=False)
class Errors:
    """The covariance C of one residual.

    The weights w have one value for each voxel of the body in the `box`. The spectrum S has one
    value for each wave vector of the `box`.
    """

    box: Box
    weights: Tensor
    spectrum: Tensor = torch.ones(1)  # noqa: RUF009

    @cached_property
    def mean(self) -> LocalMean:
        return LocalMean(self.box, self.weights)

    def weighted(self, residual: Tensor) -> Tensor:
        """Compute √w D r."""
        return self.weights.sqrt() * self.mean.detail(residual)

    def _transposed(self, whitened: Tensor) -> Tensor:
        """Apply Dᵀ √w, the transpose of `weighted`."""
        return self.mean.detail_transposed(self.weights.sqrt() * whitened)

    def gradient(self, residual: Tensor) -> Tensor:
        """Compute C⁻¹ r, which is the gradient of the misfit r · C⁻¹ r / 2."""
        return self._transposed(self.box.filter(self.weighted(residual), 1 / self.spectrum))

    def random_gradient(self, generator: torch.Generator) -> Tensor:
        """Compute C⁻¹ r for errors r that are drawn from C."""
        white = torch.randn(len(self.weights), generator=generator)
        return self._transposed(self.box.filter(white, self.spectrum.rsqrt()))

    @property
    def precision(self) -> Tensor:
        """The value of C⁻¹ at each wave vector, for weights of 1."""
        mean = torch.exp(-self.box.k_squared * self.mean.bumps.blur_variance / 2)
        return (1 - mean) ** 2 / self.spectrum

    def with_spectrum(
        self, residual: Tensor, point_spread: Tensor, source: float, share: float, resolved: float
    ) -> "Errors":
        """Estimate S from a residual.

        Args:
            residual: The model less the data, in each voxel.
            point_spread: The scan's response at each wave vector.
            source: The size of the field's relative Laplacian, in 1/m².
            share: How much of the long waves' power is error. The rest is anatomy.
            resolved: The share of the Nyquist limit beyond which the voxels' own errors outgrow
                the noise.
        """
        box = self.box
        passed = (point_spread**2).clamp(min=0.02)
        spectrum = spectrum_of(self.weighted(residual), box) / (self.weights > 0).float().mean()
        profile = radial_mean(spectrum / passed, box)
        noise, knee = noise_floor(profile, box)
        kept = torch.where(box.k_squared < knee, share + (1 - share) * noise / profile, 1)

        # The fit absorbs some of the errors, so the residual understates them. S gets a floor.
        variance = self.mean.bumps.blur_variance
        voxels = np.prod((np.sqrt(4 * np.pi * variance) / box.spacing)[np.array(box.shape) > 1])
        smooth = float(voxels) * (_SMOOTH_ERROR * source * variance / 2) ** 2
        least = max(noise, LEAST_NOISE**2) * passed
        least = least + smooth * torch.exp(-box.k_squared * variance)
        unresolved = torch.as_tensor(sum((k / resolved) ** 2 for k in box.wave_numbers)) ** 2
        spectrum = (spectrum * kept.clamp(max=1)).maximum(least) * (1 + unresolved)
        return Errors(box, self.weights, spectrum)
