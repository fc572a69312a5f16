"""The misfit r · C⁻¹ r / 2 of r = observe(solve(εc(θ), boundary(ν)), ν) − data."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pifon.data.errors import ConvergenceError
from pifon.field.forward import ForwardModel, Solution
from pifon.methods.solved.model.blocks import Parts, Unknowns, Values, added_up
from pifon.methods.solved.model.medium import Medium
from pifon.methods.solved.model.scan import Model
from pifon.methods.solved.noise.errors import Errors
from pifon.physics.medium import EPS0, angular

# The factors by which a solve cuts its error. Each starts from the last, so errors do not persist.
ROUGH, ACCURATE = 0.2, 0.02
_LARGEST_CORRECTION = 0.05  # of the loss. A solve that needs a larger correction has failed


class Guess(NamedTuple):
    """Where the solves start, with a row for each field."""

    fields: list[np.ndarray]
    adjoints: list[np.ndarray]

    @classmethod
    def of(cls, fields: Tensor) -> "Guess":
        """Start from these `fields`, with adjoints of zero."""
        rows = list(_array(fields))
        return cls(rows, [np.zeros_like(row) for row in rows])


class Simulated(NamedTuple):
    """The scan that some values predict. The tensors carry their autograd graphs."""

    leaves: list[Tensor]  # the values of the free blocks
    parts: Parts
    eps_c: Tensor
    boundary: Tensor
    solutions: list[Solution]
    fields: Tensor
    residuals: list[Tensor]


class Gradients(NamedTuple):
    """The gradient by each tensor that was asked for, and the by-products of the adjoint solve."""

    by: list[Tensor]
    correction: float  # what the loss would gain from exact solves
    guess: Guess  # for the next solves


@dataclass(frozen=True, eq=False)
class Objective:
    """The misfit as a function of the `free` blocks. The others have gone into the `held` parts."""

    model: Model
    forward: ForwardModel
    medium: Medium
    free: list[Unknowns]
    held: Parts

    def parts(self, values: Values) -> Parts:
        """Add the effects of the free blocks with these `values` to the held parts."""
        return added_up(self.free, values, self.held)

    def simulate(self, values: Values, guess: Guess, reduction: float) -> Simulated:
        """Solve for the fields of these values, and compute the residuals.

        Args:
            values: The unknowns of each free block.
            guess: The fields from which the solves start.
            reduction: The factor by which each solve cuts its error.
        """
        observation = self.model.observation
        leaves = {block.name: values[block.name].detach().requires_grad_() for block in self.free}
        parts = self.parts(leaves)
        conductivity, permittivity = self.medium.properties(parts, as_seen=True)
        loss = conductivity / (angular(self.model.measurement.frequency) * EPS0)
        eps_c = torch.complex(permittivity, -loss)
        boundary = observation.boundary(parts, eps_c)
        solutions = self.forward.solve(_array(eps_c), _array(boundary), guess.fields, reduction)
        fields = torch.from_numpy(np.stack([each.field for each in solutions])).requires_grad_()
        residuals = observation.residuals(parts, fields)
        return Simulated([*leaves.values()], parts, eps_c, boundary, solutions, fields, residuals)

    def gradients(
        self,
        simulated: Simulated,
        by_residuals: list[Tensor],
        by: list[Tensor],
        guess: Guess,
        reduction: float,
    ) -> Gradients:
        """Differentiate a loss of the residuals, through the adjoint equation.

        Args:
            simulated: The simulated scan, with its autograd graph.
            by_residuals: The loss's gradient by each residual, such as C⁻¹ r.
            by: The tensors of that graph by which to differentiate.
            guess: The adjoints from which the solves start.
            reduction: The factor by which each solve cuts its error.
        """
        grad = partial(torch.autograd.grad, retain_graph=True, materialize_grads=True)
        by_fields, *direct = grad(simulated.residuals, [simulated.fields, *by], by_residuals)
        # PyTorch's gradients are conjugated.
        found = self.forward.vjp(
            simulated.solutions, by_fields.numpy().conj(), guess.adjoints, reduction
        )
        by_medium = torch.from_numpy(np.conj(sum(each.by_medium for each in found)))
        by_boundary = torch.from_numpy(np.conj([each.by_boundary for each in found]))
        solved = grad([simulated.eps_c, simulated.boundary], by, [by_medium, by_boundary])
        guess = Guess([each.field for each in simulated.solutions], [f.adjoint for f in found])
        # Older PyTorch gives zeros that themselves require a gradient.
        totals = [(one + other).detach() for one, other in zip(direct, solved, strict=True)]
        return Gradients(totals, sum(each.correction for each in found), guess)

    def misfit(
        self, simulated: Simulated, errors: list[Errors], guess: Guess, reduction: float
    ) -> tuple[float, Gradients]:
        """Compute r · C⁻¹ r / 2, and its gradient by each free block."""
        residuals = [residual.detach() for residual in simulated.residuals]
        by_residuals = [each.gradient(r) for each, r in zip(errors, residuals, strict=True)]
        pairs = zip(by_residuals, residuals, strict=True)
        misfit = sum(float((gradient * r).sum(dtype=torch.float64)) for gradient, r in pairs) / 2
        found = self.gradients(simulated, by_residuals, simulated.leaves, guess, reduction)
        if not abs(found.correction) < _LARGEST_CORRECTION * max(misfit, self.model.lattice.size):
            raise ConvergenceError(
                "The solve for the field did not converge. Check the voxel size, the frequency "
                "and the mask."
            )
        return misfit + found.correction, found


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().numpy()
