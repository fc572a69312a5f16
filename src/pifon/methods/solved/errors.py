"""C, the covariance of all that the model misses, estimated from the residual r itself.

    C⁻¹ = Dᵀ √w S⁻¹ √w D

D takes out the local mean, and with it nearly all that depends on the body's boundary. w is each
voxel's weight, which falls for outliers as in a Student's t model (Lange, Little and Taylor 1989).
S is the spectrum of what is left, as in Whittle's likelihood (1953): noise, ringing and the
equation's error are all in it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pifon.methods.solved.box import Box, Bumps
from pifon.methods.solved.lattice import Lattice
from pifon.methods.solved.options import TUNING
from pifon.methods.solved.spectra import noise_floor, radial_mean, spectrum_of

_TELLING = 0.003  # m: the blur after which a region's errors are measured. Tissues show at it


@dataclass(frozen=True, eq=False)
class Errors:
    box: Box
    weights: Tensor
    spectrum: Tensor = torch.ones(1)  # noqa: RUF009
    trust: Tensor = torch.ones(1)  # noqa: RUF009  # below 1 in a band, or in flow

    @cached_property
    def _local(self) -> Bumps:
        return Bumps(self.box, TUNING.local_mean)

    @cached_property
    def _total_weight(self) -> Tensor:
        return self._local.blurred(self.weights).clamp(min=1e-6)

    def _mean(self, values: Tensor) -> Tensor:
        return self._local.blurred(self.weights * values) / self._total_weight

    def detail(self, residual: Tensor) -> Tensor:
        """D r."""
        return residual - self._mean(residual)

    def _weighted(self, residual: Tensor) -> Tensor:
        """√w D r."""
        return self.weights.sqrt() * self.detail(residual)

    def _transposed(self, whitened: Tensor) -> Tensor:
        """Dᵀ √w of it."""
        pull = self.weights.sqrt() * whitened
        return pull - self.weights * self._local.blurred(pull / self._total_weight)

    def pull(self, residual: Tensor) -> Tensor:
        """C⁻¹ r: the gradient of the misfit r · C⁻¹ r / 2."""
        return self._transposed(self.box.filter(self._weighted(residual), 1 / self.spectrum))

    def random_pull(self, generator: torch.Generator) -> Tensor:
        """That of errors which are drawn from C."""
        white = torch.randn(len(self.weights), generator=generator)
        return self._transposed(self.box.filter(white, self.spectrum.rsqrt()))

    @property
    def precision(self) -> Tensor:
        """C⁻¹ at each wave vector, for a unit weight."""
        mean = torch.exp(-self.box.k_squared * self._local.blur_variance / 2)
        return (1 - mean) ** 2 / self.spectrum

    def without_outliers(
        self, residual: Tensor, full: Tensor, lattice: Lattice, fluid: Tensor | float = 0.0
    ) -> "Errors":
        """With less than their `full` weight for the voxels that stand out.

        Bands are rough, and a lesion's field is smooth. So is flow, but that needs a `fluid`.
        """

        def excess(errors: Tensor) -> Tensor:
            power = torch.from_numpy(lattice.pooled((full * errors**2).numpy()))
            return power / power[full > 0].median().clamp(min=TUNING.least_noise**2)

        detail = self.detail(residual)
        rough = excess(torch.from_numpy(lattice.laplacian(detail.numpy()) / 6)) / TUNING.rough
        far = excess(detail)
        trust = 1 / (1 + rough**2 + (fluid * far / TUNING.rough) ** 2)
        return replace(self, weights=full * trust / (1 + (far / TUNING.far**2) ** 2), trust=trust)

    def levelled(self, residual: Tensor, strength: float) -> "Errors":
        """With less weight for regions whose errors are larger throughout, as by the sinuses."""
        box, weighted = self.box, self._weighted(residual)
        spectrum = spectrum_of(weighted, box).clamp(min=TUNING.least_noise**2)
        band = spectrum.rsqrt() * torch.exp(-box.k_squared * _TELLING**2 / 2)
        power = box.filter(weighted, band) ** 2
        # A mean of logarithms, which a small lesion hardly raises.
        counted = replace(self, weights=(self.weights / _typical(self.weights)).clamp(max=1))
        typical = power[counted.weights > 0.5].median().clamp(min=1e-6)
        level = counted._mean((power / typical + 0.3).log())
        excess = 1.5 * strength * (level - level.median())
        return replace(self, weights=self.weights / excess.exp().clamp(1))

    def with_spectrum(
        self, residual: Tensor, point_spread: Tensor, source: float, share: float, resolved: float
    ) -> "Errors":
        """That of `residual`, whose long waves are errors only by this `share` of their power.

        `source` is the size of the field's relative Laplacian, in 1/m². See `Tuning.resolved`.
        """
        box = self.box
        passed = (point_spread**2).clamp(min=0.02)
        spectrum = spectrum_of(self._weighted(residual), box) / (self.weights > 0).float().mean()
        profile = radial_mean(spectrum / passed, box)
        noise, knee = noise_floor(profile, box)
        kept = torch.where(box.k_squared < knee, share + (1 - share) * noise / profile, 1)

        # A fit takes up some of the errors, which must not pass for their absence.
        variance = self._local.blur_variance
        voxels = np.prod((np.sqrt(4 * np.pi * variance) / box.spacing)[np.array(box.shape) > 1])
        smooth = float(voxels) * (TUNING.smooth_error * source * variance / 2) ** 2
        least = max(noise, TUNING.least_noise**2) * passed
        least = least + smooth * torch.exp(-box.k_squared * variance)
        unresolved = torch.as_tensor(sum((k / resolved) ** 2 for k in box.wave_numbers)) ** 2
        return replace(
            self, spectrum=(spectrum * kept.clamp(max=1)).maximum(least) * (1 + unresolved)
        )


def _typical(weights: Tensor) -> Tensor:
    return weights[weights > 0].median()
