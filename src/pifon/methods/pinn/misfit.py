"""The misfit between the data and the field that is solved for a medium.

The B1+ Net's field cannot kink. So it cannot tell a step from a steep slope, or a small inclusion
from the network's own error. A solved field can. On the boundary, the solved field is the B1+ Net's
field plus a polynomial, which is projected out of the residual (Golub and Pereyra 1973).
"""

import numpy as np
import torch
from torch import Tensor

from pifon.data.measurement import Measurement
from pifon.field.axial_field import axial_flux
from pifon.field.box import Box
from pifon.field.equation import Equation
from pifon.field.forward import ForwardModel, Solution
from pifon.field.lattice import Lattice
from pifon.field.local_mean import LocalMean
from pifon.preprocess.tools.noise import voxel_weights
from pifon.preprocess.tools.polynomials import smooth_basis

_DEGREE = 6  # of the polynomial
# The factors by which a solve reduces its error. In a descent, each solve continues from the last.
_EXACT, _ROUGH, _STEP = 1e-3, 1e-2, 0.2
_MOST_ITERATIONS = 40
_LEAST_NOISE = 1e-3  # of the field: below it, the equation's own error takes its place
_RIM = 2.0  # times the variance inside: a rim that errs by more is partly air
# The smooth medium was fitted to the same noise, so even for a true step the data favour only about
# half of the way to the sharpened medium.
_TRUE_STEP = 0.5


class SolvedMisfit:
    """The misfit of a medium, which is given as εc (voxels,) at the voxels of the scan's mask.

    It raises a `PifonError` if no field can be solved.
    """

    def __init__(self, scan: Measurement, fitted: np.ndarray, typical: complex) -> None:
        """Set up the field solver, and estimate the noise.

        Args:
            scan: A measurement of one channel's complex B1+.
            fitted: The B1+ Net's field (voxels,) in the mask, in the scan's scale.
            typical: The typical εc of the body.
        """
        self.lattice = lattice = Lattice.of(scan)
        scale = np.abs(fitted).mean()
        self.field = (fitted / scale).astype(np.complex64)
        self.boundary = self.field[None, ~lattice.inner]
        self.adjoint = np.zeros_like(self.field)
        self.data = np.nan_to_num(scan.signal[scan.mask] / scale).astype(np.complex64)
        self.precision = _precision(voxel_weights(scan)[scan.mask], self.data - self.field, lattice)

        flux = axial_flux(lattice, scan.grid.bore, self.field)
        equation = Equation.of(lattice, scan.grid.bore, scan.frequency, flux)
        self.forward = ForwardModel(lattice, [equation], _MOST_ITERATIONS)

        # In a uniform medium, Bz adds nothing.
        terms = smooth_basis(lattice.positions[~lattice.inner], _DEGREE).T
        uniform = np.full_like(self.field, typical)
        zeros = [0 * self.field] * len(terms)
        fields = [each.field for each in self.forward.solve(uniform, terms, zeros, _ROUGH)]
        self.free = torch.linalg.qr(torch.from_numpy(np.sqrt(self.precision) * fields).T)[0]

    def _solved(self, eps_c: Tensor, reduction: float) -> tuple[list[Solution], Tensor]:
        """Solve the field for εc, and return it with its complex residual in units of the noise.

        `reduction` is the factor by which the solver must reduce its error.
        """
        found = self.forward.solve(eps_c.detach().numpy(), self.boundary, [self.field], reduction)
        self.field = found[0].field
        residual = torch.from_numpy(np.sqrt(self.precision) * (self.field - self.data))
        return found, residual - self.free @ (residual.conj() @ self.free).conj()

    def residual(self, eps_c: Tensor) -> Tensor:
        """Compute the residual's real and imaginary parts (2 · voxels,), in units of the noise."""
        return torch.view_as_real(self._solved(eps_c, _EXACT)[1]).ravel().double()

    def gradient(self, eps_c: Tensor) -> Tensor:
        """Compute the gradient (voxels,) of χ²/2 by εc, in PyTorch's complex convention."""
        solutions, residual = self._solved(eps_c, _STEP)
        by_field = np.sqrt(self.precision) * residual.numpy().conj()
        (found,) = self.forward.vjp(solutions, by_field[None], [self.adjoint], _STEP)
        self.adjoint = found.adjoint
        return torch.from_numpy(found.by_medium.conj())

    def sharpness(self, smooth: Tensor, sharp: Tensor) -> float:
        """Estimate how far the data support the sharpened medium over the smooth medium.

        Args:
            smooth: The EP Net's εc (voxels,).
            sharp: The same εc with its edges fully sharpened.

        Returns:
            A share from 0, for the smooth medium, to 1, for the sharpened medium.
        """
        # The networks have set the long waves of both media, so only fine detail tells them apart.
        mean = LocalMean(Box(self.lattice), torch.from_numpy(self.precision))

        def detail(eps_c: Tensor) -> Tensor:
            self._solved(eps_c, _EXACT)
            parts = torch.view_as_real(torch.from_numpy(self.field - self.data)).T
            return torch.cat([mean.weights.sqrt() * mean.detail(p) for p in parts]).double()

        residual = detail(smooth)
        change = residual - detail(sharp)
        size = float(change @ change) + 1e-30
        return float(np.clip((float(residual @ change) / size - size**-0.5) / _TRUE_STEP, 0, 1))


def _precision(weights: np.ndarray, errors: np.ndarray, lattice: Lattice) -> np.ndarray:
    """Estimate the inverse variance of each voxel's real or imaginary part.

    Args:
        weights: The relative weight of each voxel (voxels,).
        errors: The data minus the B1+ Net's field (voxels,), in units of the mean |B1+|.
        lattice: The body's voxels. Those on its rim lose weight if their errors are large.
    """

    def variance(weights: np.ndarray) -> float:
        mean = weights @ np.abs(errors) ** 2 / (2 * max(int(np.count_nonzero(weights)), 1))
        return max(float(mean), _LEAST_NOISE**2)

    inside, rim = variance(weights * lattice.inner), variance(weights * ~lattice.inner)
    # A rim that is partly air has a similar error everywhere, which does not average out.
    of_rim = min(1.0, _RIM * inside / rim) ** 2
    weights = weights * np.where(lattice.inner, 1, of_rim)
    return (weights / variance(weights)).astype(np.float32)
