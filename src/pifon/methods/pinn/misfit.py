"""How well a medium fits the data, by the field that is solved for it.

The B1+ Net cannot kink, and so tells neither a step from a steep slope, nor a small inclusion from
an error of its own. A solved field can. On the boundary it is the B1+ Net's, plus a polynomial that
is projected out of the residual (Golub and Pereyra 1973).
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
# Of a solve's error. In a descent, each goes on from the last.
_EXACT, _ROUGH, _STEP = 1e-3, 1e-2, 0.2
_MOST_ITERATIONS = 40
_LEAST_NOISE = 1e-3  # of the field: below it, the equation's own error takes its place
_RIM = 2.0  # times the variance inside: a rim that errs by more is partly air
# The smooth medium was fitted to this very noise, so a true step gets about half of the way.
_TRUE_STEP = 0.5


class SolvedMisfit:
    """Media are εc at the body's voxels. It raises a `PifonError` where no field can be solved."""

    def __init__(self, scan: Measurement, fitted: np.ndarray, typical: complex) -> None:
        """`fitted` is the B1+ Net's field at those voxels, and `typical` their usual εc."""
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
        """The field, and its residual in units of the noise."""
        found = self.forward.solve(eps_c.detach().numpy(), self.boundary, [self.field], reduction)
        self.field = found[0].field
        residual = torch.from_numpy(np.sqrt(self.precision) * (self.field - self.data))
        return found, residual - self.free @ (residual.conj() @ self.free).conj()

    def residual(self, eps_c: Tensor) -> Tensor:
        """Its real and imaginary parts, in units of the noise."""
        return torch.view_as_real(self._solved(eps_c, _EXACT)[1]).ravel().double()

    def gradient(self, eps_c: Tensor) -> Tensor:
        """Of half the residual's squares, as PyTorch has it for a complex tensor."""
        solutions, residual = self._solved(eps_c, _STEP)
        by_field = np.sqrt(self.precision) * residual.numpy().conj()
        (found,) = self.forward.vjp(solutions, by_field[None], [self.adjoint], _STEP)
        self.adjoint = found.adjoint
        return torch.from_numpy(found.by_medium.conj())

    def sharpness(self, smooth: Tensor, sharp: Tensor) -> float:
        """From 0 to 1: how far the data bear out the way from the one medium to the other."""
        # The networks have set the long waves of either, so only the detail tells.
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
    """The inverse variance of each voxel's real or imaginary part, from the B1+ Net's `errors`."""

    def variance(weights: np.ndarray) -> float:
        mean = weights @ np.abs(errors) ** 2 / (2 * max(int(np.count_nonzero(weights)), 1))
        return max(float(mean), _LEAST_NOISE**2)

    inside, rim = variance(weights * lattice.inner), variance(weights * ~lattice.inner)
    # Such a rim errs alike throughout, which does not average out.
    of_rim = min(1.0, _RIM * inside / rim) ** 2
    weights = weights * np.where(lattice.inner, 1, of_rim)
    return (weights / variance(weights)).astype(np.float32)
