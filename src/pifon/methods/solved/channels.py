"""Several transmit channels, as one more way to observe the fields of one medium.

    data = B1+ of each channel · exp(−i · a phase that they share in each voxel)

That phase is projected out of the residual (Golub and Pereyra 1973). On the boundary it is unknown:
a polynomial, and an offset for each voxel.
"""

import numpy as np
import torch
from torch import Tensor

from pifon.data.measurement import Measurement
from pifon.methods.solved.box import Box, Bumps
from pifon.methods.solved.lattice import Lattice
from pifon.methods.solved.linear import tensor
from pifon.methods.solved.observation import Observation
from pifon.methods.solved.options import TUNING
from pifon.methods.solved.start import Start
from pifon.methods.solved.unknowns import Name, Values, prior_variances
from pifon.preprocess.polynomials import smooth_basis

_DEGREE = 6  # of the common phase on the boundary


class Channels(Observation):
    """The residuals are the real and the imaginary part of each channel's, in turn."""

    def __init__(self, measurement: Measurement, lattice: Lattice, box: Box, start: Start) -> None:
        super().__init__(measurement, lattice, box, start)
        self.is_relative = measurement.relative
        self.data = torch.from_numpy(start.field)
        self.basis = tensor(smooth_basis(lattice.positions[~lattice.inner], _DEGREE)[:, 1:].T)
        count = len(self.basis) if self.is_relative else 0
        self.variances |= prior_variances({"common_phase": (count, TUNING.common_phase_spread)})

        # The model errs by a share of each field, and the noise by the same amount in all.
        local = Bumps(box, TUNING.local_mean)
        power = self.data.abs().square()
        power = torch.stack([local.blurred(each) for each in power]) / local.blurred(power[0] ** 0)
        self.sizes = (power + TUNING.weak_channel**2 * power.mean()).sqrt()
        self.known = torch.stack(self.signal_weights[::2])
        self.first_weights = self.signal_weights

    def of_voxels(self, of_residuals: list[Tensor]) -> Tensor:
        return torch.stack(of_residuals).mean(0)

    def free(self, is_placing: bool) -> list[Name]:
        return ["common_phase", "boundary_phase", "boundary_magnitude"]

    def boundary(self, values: Values, eps_c: Tensor) -> Tensor:
        phase = values["boundary_phase"]
        if self.is_relative:
            phase = phase + values["common_phase"] @ self.basis
        return self.data[:, self.edge] * torch.complex(values["boundary_magnitude"], phase).exp()

    def _common(self, fields: Tensor) -> Tensor:
        """The unit phasor by which the fields lead the data."""
        if not self.is_relative:
            return torch.ones(1)
        return (self.known / self.sizes**2 * fields * self.data.conj()).sum(0).sgn()

    def residuals(self, values: Values, fields: Tensor) -> list[Tensor]:
        errors = (fields * self._common(fields).conj() - self.data) / self.sizes
        return list(torch.view_as_real(errors).movedim(-1, 1).flatten(0, 1))

    def fitted(self, values: Values, fields: Tensor, details: list[Tensor]) -> np.ndarray:
        errors = torch.complex(torch.stack(details[0::2]), torch.stack(details[1::2]))
        return (
            (self.start.scale * (self.data + self.sizes * errors) * self._common(fields)).numpy().T
        )
