"""The forward model: the fields of a medium, and their adjoint. It has no noise or priors."""

from collections.abc import Iterable
from copy import copy
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np

from pifon.field.equation import Equation, vjp
from pifon.field.lattice import Lattice
from pifon.field.multigrid import Multigrid, coarsen
from pifon.field.stencil import residual
from pifon.field.threads import side_by_side


class Solution(NamedTuple):
    """One field on the whole body, with what its adjoint needs."""

    field: np.ndarray
    eps_c: np.ndarray
    multigrid: Multigrid
    remainder: np.ndarray  # b − A·field


class Gradient(NamedTuple):
    """The gradients of a loss through one field.

    The loss changes by Re(gradient · change), with no complex conjugate.
    """

    adjoint: np.ndarray
    by_medium: np.ndarray
    by_boundary: np.ndarray
    correction: float  # what the loss would gain if the solve had been exact


class ForwardModel:
    """The solver for several fields in one medium.

    B1+ and B1− have an equation each, while transmit channels share one equation. Arrays have a row
    for each field.
    """

    def __init__(self, lattice: Lattice, equations: list[Equation], max_iterations: int) -> None:
        self.equations, self.max_iterations = equations, max_iterations
        self.boundary = np.flatnonzero(~lattice.inner)
        self.levels = coarsen(lattice, lattice.inner)

    def with_equations(self, equations: list[Equation]) -> "ForwardModel":
        """Return a model with other equations, which shares this lattice and its coarse grids."""
        other = copy(self)
        other.equations = equations
        return other

    def solve(
        self, eps_c: np.ndarray, boundary: np.ndarray, guesses: Iterable[Any], reduction: float
    ) -> list[Solution]:
        """Solve for each field in the medium εc, given its boundary values.

        Args:
            eps_c: (voxels,) the complex relative permittivity.
            boundary: (fields, voxels of the boundary) the complex boundary values.
            guesses: (fields, voxels) the fields from which the solves start.
            reduction: The factor by which each solve cuts the error of its guess.
        """

        def prepared(equation: Equation) -> tuple[Multigrid, np.ndarray]:
            stencil, right = equation.assemble(eps_c)
            return Multigrid(self.levels, stencil, -equation.k0_squared), right

        def solve_one(
            system: tuple[Multigrid, np.ndarray], ends: np.ndarray, guess: np.ndarray
        ) -> Solution:
            (multigrid, right), stencil = system, system[0].stencils[0]
            field = guess.copy()
            remainder = np.zeros_like(guess)
            field[self.boundary] = ends
            residual(stencil, field, right, remainder)
            field += multigrid.solve(remainder, reduction, self.max_iterations)
            residual(stencil, field, right, remainder)
            return Solution(field, eps_c, multigrid, remainder)

        systems = side_by_side(prepared, self.equations)
        return side_by_side(solve_one, cycle(systems), boundary, guesses)

    def vjp(
        self,
        solutions: list[Solution],
        by_fields: np.ndarray,
        guesses: Iterable[Any],
        reduction: float,
    ) -> list[Gradient]:
        """Turn a loss's gradient by the fields into its gradients by εc and the boundary values.

        Args:
            solutions: The result of `solve`.
            by_fields: (fields, voxels) the loss's gradient by the fields, as in `Gradient`.
            guesses: (fields, voxels) the adjoints from which the solves start.
            reduction: The factor by which each solve cuts the error of its guess.
        """

        def vjp_one(
            equation: Equation, solution: Solution, by_field: np.ndarray, guess: np.ndarray
        ) -> Gradient:
            field, eps_c, multigrid, remainder = solution
            stencil = multigrid.stencils[0]
            rest = np.zeros_like(guess)
            residual(stencil.transposed(), guess, by_field, rest)
            adjoint = guess + multigrid.solve(rest, reduction, self.max_iterations, transposed=True)
            by_medium, by_boundary = vjp(equation, stencil, eps_c, field, adjoint)
            by_boundary = by_boundary[self.boundary] + by_field[self.boundary]
            return Gradient(adjoint, by_medium, by_boundary, float((adjoint @ remainder).real))

        return side_by_side(vjp_one, cycle(self.equations), solutions, by_fields, guesses)
