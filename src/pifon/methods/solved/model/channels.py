"""Several transmit channels, as one more way to observe the fields of one medium.

    data = B1+ of each channel · exp(−i · a phase that they share in each voxel)

That phase is projected out of the residual (Golub and Pereyra 1973). On the boundary it is unknown:
a polynomial, and an offset for each voxel.
"""

import numpy as np
import torch
from torch import Tensor

from pifon.data.measurement import Measurement
from pifon.field.box import Box
from pifon.field.equation import Equation
from pifon.field.linear import tensor
from pifon.field.local_mean import LocalMean
from pifon.methods.solved.model.blocks import Block, Parts
from pifon.methods.solved.model.nuisances import BoundaryOffsets, boundary_variances
from pifon.methods.solved.model.observation import Observation
from pifon.methods.solved.model.start import typical_medium
from pifon.methods.solved.model.terms import DataTerm, point_spread_of
from pifon.methods.solved.noise.errors import Errors
from pifon.methods.solved.options import SolvedOptions
from pifon.preprocess.tools.gaps import filled
from pifon.preprocess.tools.noise import channel_weights
from pifon.preprocess.tools.polynomials import smooth_basis

_DEGREE = 6  # of the common phase on the boundary
_WEAK = 0.5  # of the RMS field: in a weaker field, noise outweighs the model's errors


class ChannelImages(DataTerm):
    """The complex images of all transmit channels, as one data term.

    Each channel has two residuals: its real part, and then its imaginary part.
    """

    def __init__(self, scan: Measurement, box: Box, data: Tensor, known: Tensor) -> None:
        self.box, self.point_spread = box, point_spread_of(scan, box)
        self.data, self.known, self.is_relative = data, known, scan.relative
        self.weights = list(known.repeat_interleave(2, 0))
        # The model errs by a share of each field, and the noise by the same amount in all.
        local = LocalMean(box, torch.ones(box.lattice.size))
        power = torch.stack([local.of(each) for each in data.abs().square()])
        self.sizes = (power + _WEAK**2 * power.mean()).sqrt()

    def common(self, fields: Tensor) -> Tensor:
        """Find the unit phasor by which the fields lead the data."""
        if not self.is_relative:
            return torch.ones(1)
        return (self.known / self.sizes**2 * fields * self.data.conj()).sum(0).sgn()

    def residuals(self, parts: Parts, fields: Tensor) -> list[Tensor]:
        errors = (fields * self.common(fields).conj() - self.data) / self.sizes
        return list(torch.view_as_real(errors).movedim(-1, 1).flatten(0, 1))


class Channels(Observation):
    """A scan with several transmit channels.

    The channels are sorted by rising power, so the order of the files does not matter.
    """

    has_b1_map = has_b1_in_every_voxel = True

    def __init__(self, scan: Measurement, box: Box, options: SolvedOptions) -> None:
        lattice, signal, priors = box.lattice, scan.signal[scan.mask].T, options.priors
        self.order = np.argsort(np.nansum(np.abs(signal) ** 2, 1), kind="stable")
        points = scan.grid.positions(scan.mask)
        fields = np.array([filled(each, points) for each in signal[self.order]])
        self.scale = float(np.sqrt(np.mean(np.abs(fields) ** 2)))
        self.first_fields = (fields / self.scale).astype(np.complex64)
        self.typical = typical_medium(scan)
        # The estimate of Bz holds for a volume coil, and not for an array's loops.
        self.equation = Equation.of(lattice, scan.grid.bore, scan.frequency)
        self.edge = torch.from_numpy(np.flatnonzero(~lattice.inner))

        known = np.isfinite(scan.signal) * channel_weights(scan).clip(max=1)
        data = torch.from_numpy(self.first_fields)
        self.images = ChannelImages(scan, box, data, tensor(known[scan.mask].T[self.order]))
        self.terms, self.first_weights = [self.images], self.images.weights
        weights = self.of_voxels(self.first_weights)
        variances = boundary_variances(priors.boundary, weights, weights)
        self.blocks = [
            BoundaryOffsets("boundary_phase", lattice, variances, residual=0),
            BoundaryOffsets("boundary_magnitude", lattice, variances, residual=1),
        ]
        if scan.relative:
            basis = smooth_basis(lattice.positions[self.edge], _DEGREE)[:, 1:].T
            terms = np.zeros((len(basis), lattice.size), np.float32)
            terms[:, self.edge] = basis
            self.blocks.append(Block("common phase", "boundary_phase", terms, priors.common_phase))

    def equations(self, parts: Parts) -> list[Equation]:
        return [self.equation]

    def boundary(self, parts: Parts, eps_c: Tensor) -> Tensor:
        logs = torch.complex(parts["boundary_magnitude"], parts["boundary_phase"])
        return self.images.data[:, self.edge] * logs[self.edge].exp()

    def denoised(self, parts: Parts, fields: Tensor, errors: list[Errors]) -> np.ndarray:
        images = self.images
        pairs = zip(errors, images.residuals(parts, fields), strict=True)
        details = torch.stack([each.mean.detail(residual) for each, residual in pairs])
        found = images.data + images.sizes * torch.complex(details[0::2], details[1::2])
        return (self.scale * found * images.common(fields)).numpy()[np.argsort(self.order)].T
