"""Convection-reaction EPT: the generalized equation, solved as a linear one for 1/σ or 1/εc."""

from typing import Literal

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, cg, lgmres, spilu, spsolve

from pifon.data.errors import ConvergenceError, InputError
from pifon.data.grid import Grid
from pifon.data.maps import Maps
from pifon.data.voxels import scatter
from pifon.methods.base import Task
from pifon.methods.classical.derivatives import Classical, savitzky_golay
from pifon.physics.bore import coupling_matrix
from pifon.physics.medium import (
    MU0,
    angular,
    complex_permittivity,
    conductivity_of,
    vacuum_wavenumber,
)

_LARGEST_DIRECT = 150_000  # unknowns that a factorisation handles in a laptop's memory
# The share of the diffusion that counts toward keeping central differences stable. With a share of
# 1, a voxel into which the noisy flow points from every side would have no outflow, and the
# equation would have no solution.
_STABILISING_SHARE = 0.9


class _Cells:
    """Finite volumes on the voxels whose neighbours all lie in `known`.

    An operator has a row for each cell, and one more column, for the boundary value.
    """

    def __init__(self, grid: Grid, known: np.ndarray) -> None:
        cross = ndimage.generate_binary_structure(3, 1)
        cross = cross[tuple(slice(None) if size > 1 else slice(1, 2) for size in grid.shape)]
        self.grid = grid
        self.known = known
        self.where = ndimage.binary_erosion(known, cross)
        self.count = int(self.where.sum())
        if not self.count:
            raise InputError("The body is too thin for convection-reaction EPT with this kernel.")
        self.number = np.full(grid.shape, self.count)
        self.number[self.where] = np.arange(self.count)

    def _pick(self, axis: int = 0, step: int = 0) -> sparse.csr_array:
        """Build the matrix that picks, for each cell, the value `step` voxels along `axis`."""
        columns = np.roll(self.number, -step, axis)[self.where]
        entries = np.ones(self.count), (np.arange(self.count), columns)
        return sparse.csr_array(entries, (self.count, self.count + 1))

    def laplacian(self) -> sparse.csr_array:
        """Build the finite-difference Laplacian (cells, cells + 1), in 1/m²."""
        return sum(
            (self._pick(a, 1) + self._pick(a, -1) - 2 * self._pick()) / self.grid.spacing[a] ** 2
            for a in self.grid.active
        )

    def divergence(self, velocity: np.ndarray, diffusion: float = np.inf) -> sparse.csr_array:
        """Build the matrix (cells, cells + 1) that maps u to ∇·(u velocity).

        Args:
            velocity: The convecting field (dim, voxels), on the voxels of `known`.
            diffusion: The equation's diffusion coefficient, in the velocity's unit times m. The
                differences lean upwind only as far as it is too small to keep them stable.
        """
        faces = []
        for axis, along in zip(self.grid.active, velocity, strict=True):
            speed = scatter(along, self.known)
            for step in (1, -1):
                outflow = step * (speed + np.roll(speed, -step, axis))[self.where, None] / 2
                needed = np.abs(outflow).clip(1e-30) * self.grid.spacing[axis] / 2
                upwinding = (1 - _STABILISING_SHARE * diffusion / needed).clip(0)
                own = (1 + np.sign(outflow.real) * upwinding) / 2
                carried = self._pick() * own + self._pick(axis, step) * (1 - own)
                faces.append(carried * outflow / self.grid.spacing[axis])
        return sum(faces)


class ConvectionReaction(Classical):
    """Convection-reaction EPT, with an artificial diffusion and a constant boundary value."""

    diffusion: NonNegativeFloat  # rad
    boundary_conductivity: PositiveFloat | Literal["auto"]  # S/m
    boundary_permittivity: PositiveFloat | Literal["auto"]

    def reconstruct(self, task: Task) -> Maps:
        """Solve for 1/σ from the phase alone, or for 1/εc from the complex field."""
        grid = task.measurement.grid
        mask = task.measurement.mask
        frequency = task.measurement.frequency
        signal = self.signal(task.measurement)
        known, gradient, _ = savitzky_golay(signal, grid, self.kernel)
        cells = _Cells(grid, known)
        diffusion = self.diffusion * cells.laplacian()
        conductivity, permittivity = self.boundary_conductivity, self.boundary_permittivity
        if conductivity == "auto":
            conductivity = max(conductivity_of(task.estimates.eps_c, frequency), 1e-3)
        if permittivity == "auto":
            permittivity = max(task.estimates.eps_c.real, 1.0)

        if not np.iscomplexobj(signal):
            # ∇·(ρ∇φ) − λ∇²ρ = 2ωμ0, with the transceive phase φ and the resistivity ρ
            operator = cells.divergence(2 * gradient, self.diffusion) - diffusion
            rho = _solve(
                operator, np.full(cells.count, 2 * angular(frequency) * MU0), 1 / conductivity
            )
            return Maps(grid=grid, mask=mask, conductivity=scatter(1 / rho, cells.where))

        # ∇·(γ Mᵀ∇B) = −k0²B with γ = 1/εc, times 2/B so that λ has the same size as above. Added to
        # this complex flow, diffusion makes errors grow exponentially. So λ∇²γ = 0 is a second
        # equation, and both are solved by least squares.
        flow = cells.divergence(coupling_matrix(grid.bore, grid.active).T @ gradient)
        operator = sparse.vstack([flow * (2 / signal[cells.where, None]), diffusion])
        source = np.repeat([-2 * vacuum_wavenumber(frequency) ** 2, 0], cells.count)
        boundary = 1 / complex_permittivity(permittivity, conductivity, frequency)
        eps_c = scatter(1 / _solve(operator, source, boundary), cells.where)
        return self.maps(task.measurement, eps_c)


def _solve(operator: sparse.csr_array, source: np.ndarray, boundary: complex) -> np.ndarray:
    """Solve `operator` @ u = `source`, by least squares if there are more equations than cells.

    Args:
        operator: A matrix (equations, cells + 1), whose last column acts on the boundary value.
        source: The right-hand side (equations,).
        boundary: The value of u outside the cells.

    Returns:
        The value of u in each cell (cells,).
    """
    matrix, iterate = operator.tocsr()[:, :-1], bicgstab
    right = source - operator @ np.full(operator.shape[1], boundary)
    if matrix.shape[0] > matrix.shape[1]:
        matrix, right, iterate = matrix.T.conj() @ matrix, matrix.T.conj() @ right, cg
    jacobi = sparse.diags_array(1 / matrix.diagonal())
    from_boundary, failed = iterate(matrix, right, rtol=1e-8, maxiter=3000, M=jacobi)
    if failed and len(right) <= _LARGEST_DIRECT:
        from_boundary = spsolve(matrix, right)
    elif failed:
        factors = spilu(matrix.tocsc(), drop_tol=1e-2, fill_factor=3, permc_spec="NATURAL")
        inverse = LinearOperator(matrix.shape, factors.solve, dtype=matrix.dtype)
        from_boundary = lgmres(matrix, right, rtol=1e-8, maxiter=100, M=inverse)[0]
    if not np.linalg.norm(matrix @ from_boundary - right) <= 1e-6 * np.linalg.norm(right):
        raise ConvergenceError(
            "The convection-reaction equation could not be solved. Raise variant.diffusion."
        )
    return boundary + from_boundary
