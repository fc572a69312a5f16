"""One round of a fit, which the updates of its stage work on in turn."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from pifon.methods.solved.fit.curvature import Curvature
from pifon.methods.solved.fit.descent import Descent, Group
from pifon.methods.solved.fit.objective import ACCURATE, Guess, Objective
from pifon.methods.solved.fit.state import State
from pifon.methods.solved.model.anomalies import Anomaly
from pifon.methods.solved.model.blocks import Parts, Unknowns, Values, added_up
from pifon.methods.solved.model.guidance import Guidance
from pifon.methods.solved.model.medium import Medium, guided, positive
from pifon.methods.solved.model.scan import Model
from pifon.methods.solved.noise.errors import Errors
from pifon.physics.fat import fat_permittivity


class Round:
    """The working data of one round.

    A round begins with an accurate solve for its `state`. The updates fill in the rest.
    """

    inlier_weights: Tensor  # see `Reweighted`
    curvatures: list[Curvature]
    descent: Descent
    steps_left: int  # of the stage's budget

    def __init__(
        self,
        model: Model,
        guidance: Guidance,
        state: State,
        blocks: tuple[list[Unknowns], list[Unknowns]],
        on_step: Callable[[], None],
    ) -> None:
        """Build the objective, and solve for the fields of the `state`.

        `blocks` are the free blocks and the held blocks. `on_step` is called after each step.
        """
        (free, held), self.model, self.guidance, self.on_step = blocks, model, guidance, on_step
        zeros = {block.name: torch.zeros_like(block.variances) for block in free + held}
        self.state = replace(state, values=zeros | state.values)
        values, free = self.state.values, [block for block in free if len(block.variances)]
        self.anomalies = [block for block in free if isinstance(block, Anomaly)]

        held_parts = added_up(held, values, model.no_parts)
        plain = added_up([b for b in free if not isinstance(b, Anomaly)], values, held_parts)
        self.expected = 1 + plain["contrast"]  # σ over σ̄, without the anomalies
        relative = guided(guidance, values)
        median = float(guidance.lean(relative).median().clamp(min=0.1))
        fat = guidance.fat, fat_permittivity(model.measurement.frequency)
        medium = Medium(model.observation.typical, guidance.mixed(relative), median, *fat)
        forward = model.forward.with_equations(model.observation.equations(plain))
        self.objective = Objective(model, forward, medium, free, held_parts)
        self.simulated = self.objective.simulate(values, Guess.of(state.fields), ACCURATE)
        self.guess = Guess.of(self.simulated.fields)
        self.first_map = relative_map(self.simulated.parts)
        boxes = [term.box for term in model.observation.residual_terms]
        self.errors = [Errors(*each) for each in zip(boxes, state.weights, strict=True)]
        self.groups: list[Group] = []  # of the round's own curvature, if it measures that

    @property
    def priors(self) -> Values:
        """The variances of the free blocks' priors."""
        return {b.name: self.state.variances.get(b.name, b.variances) for b in self.objective.free}

    @property
    def residuals(self) -> list[Tensor]:
        """The residuals with which the round began."""
        return [residual.detach() for residual in self.simulated.residuals]

    def change(self, **fields: Any) -> None:
        """Replace these fields of the state."""
        self.state = replace(self.state, **fields)

    def anomaly_variance(self, part: str) -> Tensor:
        """Compute the posterior variance of a part's anomalies, in each voxel."""
        values, covariances = self.state.values, self.state.covariances
        blocks = [block for block in self.anomalies if block.part == part]
        each = (block.variance(values[block.name], covariances[block.name]) for block in blocks)
        return sum(each, torch.zeros(self.model.lattice.size))


def relative_map(parts: Parts) -> Tensor:
    """Compute σ over the typical σ."""
    return (parts["level"].exp() * positive(1 + parts["contrast"])).detach()
