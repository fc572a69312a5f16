"""The generalized Helmholtz equation by finite volumes on the body's voxels.

    ∇·((Mᵀ∇B + F) / εc) + k0² B = 0

M = 1 + i·twist is from `physics.bore`, and F is what Bz adds. The unit part of M diffuses B through
each face. The twist carries it along the lines of equal εc, with the velocity i·twist·∇(1/εc).

On a face or an edge, the medium is the mean of the voxels' εc, since the currents that bend B1+
run through them side by side.
"""

from typing import NamedTuple

import numpy as np

from pifon.data.compiled import kernel
from pifon.field.lattice import Lattice
from pifon.field.stencil import Stencil, row_sums
from pifon.physics.bore import coupling_matrix
from pifon.physics.medium import vacuum_wavenumber

_NEGLIGIBLE_TWIST = 1e-3


class Equation(NamedTuple):
    """The equation of B1+, or of B1− if the bore is reversed.

    Lengths are in units of the voxels' shortest side.
    """

    neighbours: np.ndarray  # see `Lattice`
    runs: np.ndarray  # of the inner voxels
    diffusion: np.ndarray  # (3,): 1/h² along each axis
    convection: np.ndarray  # (3, 3): i·twist / (2 hₐ h_b)
    k0_squared: float
    axial_steps: np.ndarray  # (3, voxels): F·h on the face ahead of each voxel

    @classmethod
    def of(
        cls, lattice: Lattice, bore: np.ndarray, frequency: float, flux: np.ndarray | None = None
    ) -> "Equation":
        """Make the equation on the voxels of a body.

        Args:
            lattice: The body's voxels.
            bore: (3,) the unit vector along the bore, in the grid's axes.
            frequency: The Larmor frequency in Hz.
            flux: (3, voxels) F, from `axial_field`. Without it, Bz is neglected.
        """
        if flux is None:
            flux = np.zeros((3, lattice.size), np.complex64)
        unit = lattice.spacing.min()
        inverse_sides = lattice.active * unit / lattice.spacing
        twist = coupling_matrix(bore, [0, 1, 2]).imag
        twist[np.abs(twist) < _NEGLIGIBLE_TWIST] = 0
        return cls(
            lattice.neighbours,
            lattice.inner_runs,
            (inverse_sides**2).astype(np.float32),
            (0.5j * twist * np.outer(inverse_sides, inverse_sides)).astype(np.complex64),
            float((vacuum_wavenumber(frequency) * unit) ** 2),
            flux * lattice.spacing[:, None].astype(np.float32),
        )

    def assemble(self, eps_c: np.ndarray) -> tuple[Stencil, np.ndarray]:
        """Build A and b of A·B = b for εc in each voxel. The equation holds on inner voxels."""
        ahead, behind, right = _assemble(self, eps_c)
        diagonal = row_sums(ahead, behind, self.neighbours) - np.float32(self.k0_squared)
        return Stencil(self.runs, diagonal, ahead, behind), right


@kernel
def _inverse(z: np.complex64) -> np.complex64:
    return z.conjugate() * (np.float32(1) / (z.real * z.real + z.imag * z.imag))


@kernel
def _assemble(equation: Equation, eps_c: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compute the stencil's coefficients `ahead` and `behind`, and the right-hand side b."""
    neighbours, _, diffusion, convection, _, axial_steps = equation
    ahead, behind = np.zeros_like(axial_steps), np.zeros_like(axial_steps)
    right = np.zeros_like(eps_c)
    two = np.float32(2)
    four = np.float32(4)
    for a in range(3):
        for i, j in enumerate(neighbours[a, 1]):
            if i == j:
                continue
            pair = eps_c[i] + eps_c[j]
            face = two * diffusion[a] * _inverse(pair)
            velocity = np.complex64(0)
            for b in range(3):
                if convection[a, b] != 0:
                    lower = pair + eps_c[neighbours[b, 0, i]] + eps_c[neighbours[b, 0, j]]
                    upper = pair + eps_c[neighbours[b, 1, i]] + eps_c[neighbours[b, 1, j]]
                    velocity += convection[a, b] * four * (_inverse(upper) - _inverse(lower))
            ahead[a, i], behind[a, i] = face + velocity, face - velocity
            right[i] += face * axial_steps[a, i]
            right[j] -= face * axial_steps[a, i]
    return ahead, behind, right


@kernel
def vjp(
    equation: Equation, stencil: Stencil, eps_c: np.ndarray, field: np.ndarray, adjoint: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Differentiate adjoint · (b − A·field) by εc, and by the field on the boundary.

    The arrays and both results are complex, with the shape (voxels,).
    """
    neighbours, _, diffusion, convection, _, axial_steps = equation
    by_medium, by_boundary = np.zeros_like(eps_c), np.zeros_like(eps_c)
    two, four = np.float32(2), np.float32(4)
    for a in range(3):
        for i, j in enumerate(neighbours[a, 1]):
            if i == j:
                continue
            pair, step = eps_c[i] + eps_c[j], field[j] - field[i]
            by_face = (adjoint[i] - adjoint[j]) * (step + axial_steps[a, i])
            by_velocity = (adjoint[i] + adjoint[j]) * step
            inverse = _inverse(pair)
            by_pair = -by_face * two * diffusion[a] * inverse * inverse
            for b in range(3):
                if convection[a, b] != 0:
                    for side, sign in ((0, four), (1, -four)):
                        k, m = neighbours[b, side, i], neighbours[b, side, j]
                        inverse = _inverse(pair + eps_c[k] + eps_c[m])
                        by_edge = sign * by_velocity * convection[a, b] * inverse * inverse
                        by_pair += by_edge
                        by_medium[k] += by_edge
                        by_medium[m] += by_edge
            by_medium[i] += by_pair
            by_medium[j] += by_pair
            by_boundary[j] += stencil.ahead[a, i] * adjoint[i]
            by_boundary[i] += stencil.behind[a, i] * adjoint[j]
    return by_medium, by_boundary
