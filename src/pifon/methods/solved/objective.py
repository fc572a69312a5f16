"""The misfit r · C⁻¹ r / 2 of r = observe(solve(εc(θ), boundary(ν)), ν) − data."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pifon.data.errors import ConvergenceError
from pifon.data.measurement import Measurement
from pifon.methods.solved.box import Box
from pifon.methods.solved.channels import Channels
from pifon.methods.solved.equation import Equation
from pifon.methods.solved.errors import Errors
from pifon.methods.solved.forward import ForwardModel, Solution
from pifon.methods.solved.lattice import Lattice
from pifon.methods.solved.medium import Medium, Parts
from pifon.methods.solved.observation import Observation
from pifon.methods.solved.options import SolvedOptions
from pifon.methods.solved.start import find_start
from pifon.methods.solved.unknowns import Name, Values
from pifon.physics.medium import EPS0, angular

_TRUSTED_CORRECTION = 0.05  # of the loss, for a solve's inexactness. Beyond it, the solve is lost


class Guess(NamedTuple):
    """Where the solves start, with a row for each field."""

    fields: list[np.ndarray]
    adjoints: list[np.ndarray]

    @classmethod
    def of(cls, fields: list[np.ndarray]) -> "Guess":
        return cls(fields, [np.zeros_like(field) for field in fields])


class Simulated(NamedTuple):
    """The scan that some values predict. The tensors carry their autograd graphs."""

    parts: Parts
    eps_c: Tensor
    boundary: Tensor
    solutions: list[Solution]
    fields: Tensor
    residuals: list[Tensor]


class Model:
    """How the scan was made: all that stays the same throughout a fit."""

    def __init__(self, measurement: Measurement, options: SolvedOptions) -> None:
        self.measurement = measurement
        self.lattice = Lattice.of(measurement)
        self.box = Box(self.lattice)
        self.start = find_start(measurement, self.lattice, self.box, options)
        kind = Channels if measurement.has_channels else Observation
        self.observation = kind(measurement, self.lattice, self.box, self.start)

        # The estimate of Bz holds for a volume coil, and not for an array's loops.
        field = self.start.field if options.estimate_bz and not measurement.has_channels else None
        bore = measurement.grid.bore
        axes = [bore, -bore] if measurement.transceive else [bore]
        equations = [Equation.of(self.lattice, axis, measurement.frequency, field) for axis in axes]
        self.forward = ForwardModel(self.lattice, equations, options.solver_iterations)
        self.first_guess = Guess.of(list(np.atleast_2d(self.start.field)) * len(equations))

    def simulate(self, medium: Medium, values: Values, guess: Guess, reduction: float) -> Simulated:
        parts = medium.parts(values)
        observation = self.observation
        conductivity, permittivity = medium.properties(parts, as_seen=True)
        loss = conductivity / (angular(self.measurement.frequency) * EPS0)
        eps_c = torch.complex(permittivity, -loss)
        boundary = observation.boundary(values, eps_c)
        solutions = self.forward.solve(_array(eps_c), _array(boundary), guess.fields, reduction)
        fields = torch.from_numpy(np.stack([each.field for each in solutions]))
        fields.requires_grad_(eps_c.requires_grad)
        residuals = observation.residuals(values, fields)
        return Simulated(parts, eps_c, boundary, solutions, fields, residuals)

    def gradients(
        self,
        simulated: Simulated,
        pulls: list[Tensor],
        by: list[Tensor],
        guess: Guess,
        reduction: float,
    ) -> tuple[list[Tensor], float, Guess]:
        """Of Σ pull · residual; what that would gain from exact solves; and the next guess."""
        grad = partial(torch.autograd.grad, retain_graph=True, materialize_grads=True)
        by_fields, *direct = grad(simulated.residuals, [simulated.fields, *by], pulls)
        # PyTorch's gradients are conjugated.
        found = self.forward.vjp(
            simulated.solutions, by_fields.numpy().conj(), guess.adjoints, reduction
        )
        by_medium = torch.from_numpy(np.conj(sum(each.by_medium for each in found)))
        by_boundary = torch.from_numpy(np.conj([each.by_boundary for each in found]))
        solved = grad([simulated.eps_c, simulated.boundary], by, [by_medium, by_boundary])
        guess = Guess([each.field for each in simulated.solutions], [f.adjoint for f in found])
        # Older PyTorch gives zeros that themselves require a gradient.
        gradients = [(one + other).detach() for one, other in zip(direct, solved, strict=True)]
        return gradients, sum(each.correction for each in found), guess


@dataclass(frozen=True, eq=False)
class Objective:
    model: Model
    medium: Medium
    errors: list[Errors | None]  # of each residual; None for one that is already white

    def pulls(self, simulated: Simulated) -> list[Tensor]:
        pairs = zip(self.errors, (r.detach() for r in simulated.residuals), strict=True)
        return [errors.pull(residual) if errors else residual for errors, residual in pairs]

    def misfit(
        self, values: Values, free: list[Name], guess: Guess, reduction: float
    ) -> tuple[float, list[Tensor], Guess]:
        """r · C⁻¹ r / 2, its gradient by the `free` unknowns, and where to start next time."""
        leaves = {name: values[name].detach().requires_grad_() for name in free}
        simulated = self.model.simulate(self.medium, values | leaves, guess, reduction)
        pulls = self.pulls(simulated)
        pairs = zip(pulls, simulated.residuals, strict=True)
        misfit = sum(float(pull.double() @ r.detach().double()) for pull, r in pairs) / 2
        gradients, correction, guess = self.model.gradients(
            simulated, pulls, list(leaves.values()), guess, reduction
        )
        if not abs(correction) < _TRUSTED_CORRECTION * max(misfit, self.model.lattice.size):
            raise ConvergenceError("The solve for the field did not converge.")
        return misfit + correction, gradients, guess


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().numpy()
