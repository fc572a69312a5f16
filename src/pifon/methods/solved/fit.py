"""The course of a fit: rounds that each estimate the errors and the priors, and then descend."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from pifon.methods.solved import prior
from pifon.methods.solved.curvature import Curvature, covariance, measure
from pifon.methods.solved.descent import descended
from pifon.methods.solved.errors import Errors
from pifon.methods.solved.guidance import Guidance
from pifon.methods.solved.medium import (
    Medium,
    coefficients,
    deviations_of,
    equation_error,
    fluid,
    guided,
    nearby,
    variances_of,
)
from pifon.methods.solved.objective import Guess, Model, Objective, Simulated
from pifon.methods.solved.options import TUNING, Round, SolvedOptions
from pifon.methods.solved.start import first_levels
from pifon.methods.solved.unknowns import Layer, Name, Values
from pifon.physics.medium import complex_permittivity, vacuum_wavenumber


@dataclass
class State:
    """All that one round hands to the next, and so all that a checkpoint keeps."""

    values: Values
    variances: Values  # of the priors
    weights: list[Tensor]  # see `Errors`
    motion: Tensor  # see `Guidance`
    curvatures: Values = field(default_factory=dict)  # from the last round that fitted each
    shared: dict[Layer, float] = field(default_factory=dict)  # see `prior`
    history: list[dict[str, float]] = field(default_factory=list)  # a row for each round


class Fit:
    def __init__(self, model: Model, guidance: Guidance, options: SolvedOptions) -> None:
        self.model, self.guidance, self.options = model, guidance, options
        self.signal_weights = model.observation.signal_weights
        placed = guidance.guides or guidance.outlines
        self.rounds = [each for each in TUNING.rounds if placed or "placement" not in each.free]

        variances = model.observation.variances | variances_of(guidance)
        weights = model.start.weights
        # On the boundary an outlier gets a wide prior. A gap gets a tight one: no data hold it.
        doubt = 1 / (weights / weights[weights > 0].median() + 0.01)
        doubt = torch.where(model.observation.of_voxels(self.signal_weights) > 0, doubt, 0.01)
        variances["boundary_phase"] *= doubt[model.observation.edge]
        if model.observation.in_each_voxel:
            variances["boundary_magnitude"] *= doubt[model.observation.edge]
        values = {name: torch.zeros_like(each) for name, each in variances.items()}
        values["level"] = first_levels(model.start, model.lattice, guidance.members)
        self.state = State(
            values, variances, model.observation.first_weights, torch.eye(4).double()
        )

    @property
    def is_done(self) -> bool:
        return len(self.state.history) == len(self.rounds)

    def medium(self, plan: Round) -> Medium:
        """As the state has it, for such a round."""
        model = self.model
        values = self.state.values
        motion = self.state.motion.numpy()
        if not np.array_equal(motion, self.guidance.motion):
            self.guidance = replace(self.guidance, motion=motion)
        guidance, deviations = self.guidance, []
        if "deviations" in plan.free:
            deviations = deviations_of(model.box, guidance, values, model.observation.in_each_voxel)
        slopes = torch.zeros(len(values["motion"]), model.lattice.size)
        if "placement" in plan.free and len(slopes):
            slopes = guidance.slopes(coefficients(guidance, values))
        relative = guided(guidance, values)
        median = float(relative.median().clamp(min=0.1))
        return Medium(
            model.start.typical, guidance, deviations, guidance.mixed(relative), median, slopes
        )

    def simulated(self, medium: Medium, values: Values) -> Simulated:
        """An accurate solve, which depends on nothing that came before."""
        found = self.model.simulate(medium, values, self.model.first_guess, TUNING.final_reduction)
        return found._replace(solutions=[])  # they are most of its size, and only for a gradient

    def next_round(self, on_step: Callable[[float], None]) -> None:
        """The state changes only at its end. `on_step` is told the share of it that is done."""
        plan, *later = self.rounds[len(self.state.history) :]
        medium = self.medium(plan)
        heights: Values = {name: torch.zeros(bumps.size) for name, bumps in medium.layers.items()}
        state = replace(self.state, values=heights | self.state.values)
        simulated = self.simulated(medium, state.values)

        errors = [self._errors(n, simulated, plan) for n in range(len(state.weights))]
        white = [None for _ in simulated.residuals[len(errors) :]]  # a B1+ map on its own grid
        objective = Objective(self.model, medium, [*errors, *white])
        free = [name for name in self._free(plan, medium) if len(state.values[name])]
        curvature = measure(objective, state.values, free, Guess.of(list(simulated.fields.numpy())))
        trust = self.model.observation.of_voxels([each.trust for each in errors])
        state = self._with_priors(state, medium, curvature, trust)

        steps = max(1, round(plan.length * self.options.iterations))
        descent = descended(objective, curvature, state.values, state.variances, steps, on_step)
        row = {
            "step": descent.steps + (state.history[-1]["step"] if state.history else 0),
            "misfit": 2 * descent.misfit / self.model.lattice.size,
            "total": 2 * (descent.misfit + descent.prior) / self.model.lattice.size,
        }
        state = replace(
            state,
            values=state.values | descent.values,
            history=[*state.history, row],
            weights=[each.weights for each in errors],
            curvatures=state.curvatures | curvature.of,
        )
        self.state = self._with_guides_updated(state, plan, later)

    def _with_guides_updated(self, state: State, plan: Round, later: list[Round]) -> State:
        """The guides take the round's motion. What no later round fits is held from here on."""
        values, guidance = dict(state.values), self.guidance
        if values["motion"].any():
            guidance = replace(guidance, motion=guidance.stepped(values["motion"].double().numpy()))
            values["motion"] = torch.zeros(6)
        held = set(plan.free).difference(*(each.free for each in later))
        if "contrasts" in held:
            values["contrasts"] = self.guidance.beyond_error(coefficients(self.guidance, values))
        motion = guidance.settled() if "placement" in held else guidance.motion
        return replace(state, values=values, motion=torch.from_numpy(motion))

    def _free(self, plan: Round, medium: Medium) -> list[Name]:
        observation = self.model.observation
        is_placing = "placement" in plan.free
        fitted: dict[Name, bool] = {
            "level": True,
            "regions": True,
            "tissues": "tissues" in plan.free,
            "contrasts": "contrasts" in plan.free,
            "motion": is_placing,
            "permittivity_level": observation.has_magnitude,
            "permittivity": observation.has_magnitude,
        }
        free = [name for name, is_fitted in fitted.items() if is_fitted]
        return [*free, *medium.layers, *observation.free(is_placing)]

    def _errors(self, number: int, simulated: Simulated, plan: Round) -> Errors:
        model, residual = self.model, simulated.residuals[number]
        errors = Errors(model.box, self.signal_weights[number])
        if self.options.discount_outliers:
            relative = guided(self.guidance, self.state.values)
            flowing = 2 * nearby(fluid(relative), model.lattice)
            errors = Errors(model.box, self.state.weights[number])
            errors = errors.without_outliers(
                residual, self.signal_weights[number], model.lattice, flowing
            )
            if self.guidance.guides:
                # The less of the anatomy the guides prove to show, the more is in the residual.
                shown = float(relative.std()) / TUNING.anatomical if self.state.history else 1.0
                errors = errors.levelled(residual, min(shown, 1.0))
        frequency = model.measurement.frequency
        eps_c = complex_permittivity(*model.start.typical[::-1], frequency)
        source = abs(eps_c) * vacuum_wavenumber(frequency) ** 2
        share, resolved = 1.0, TUNING.resolved_for_tissues
        if "deviations" in plan.free:
            share, resolved = TUNING.error_share, TUNING.resolved
        return errors.with_spectrum(
            residual, model.observation.point_spread, source, share, resolved
        )

    def _with_priors(
        self, state: State, medium: Medium, curvature: Curvature, trust: Tensor
    ) -> State:
        values, variances, shared = dict(state.values), dict(state.variances), dict(state.shared)
        smoothing = 1.0 if self.options.smoothing == "auto" else self.options.smoothing
        expected = medium.expected(values)
        lattice = self.model.lattice
        trust = (trust / trust.quantile(0.25)).clamp(max=1) * torch.from_numpy(lattice.inner)
        doubts = prior.Doubts(equation_error(expected, lattice), trust, fluid(expected))
        carriers = {name: each.carrier for each in medium.deviations for name in each.layers}
        for name, bumps in medium.layers.items():
            evidence = prior.Evidence(values[name], curvature.gradient[name], curvature.of[name])
            last = shared.get(name, 0.0)
            shared[name], each = prior.estimated(bumps, carriers[name], evidence, doubts, last)
            variances[name], precision = each / smoothing, TUNING.overlap * curvature.of[name]
            if name in state.variances:  # a narrower prior takes the heights down with it
                old, new = (covariance(precision, v[name]) for v in (state.variances, variances))
                values[name] = values[name] * (new / old).clamp(max=1)
        return replace(state, values=values, variances=variances, shared=shared)
