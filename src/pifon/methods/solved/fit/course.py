"""The course of a fit through its stages, and the rule by which each of them ends."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from pifon.methods.solved.fit.rounds import Round, relative_map
from pifon.methods.solved.fit.stages import Stage, stages_of
from pifon.methods.solved.fit.state import State
from pifon.methods.solved.model.guidance import Guidance
from pifon.methods.solved.model.medium import LEVEL_ERROR, equation_error
from pifon.methods.solved.model.scan import Model
from pifon.methods.solved.model.start import first_levels

_BUDGET = 4  # steps in one stage, for each of `variant.iterations`
_USUAL_STEPS = 20  # in half of a stage


class Fit:
    """A fit in progress.

    Its `state` changes only at the end of a round, so that a checkpoint is always consistent.
    """

    def __init__(self, model: Model, guidance: Guidance) -> None:
        self.model, self.guidance = model, guidance
        self.stages = stages_of(guidance, model.options.tolerance)
        fields, weights = model.observation.first_fields, model.observation.first_weights
        values = {"level": first_levels(fields, model.lattice, guidance.members)}
        self.state = State(values, torch.from_numpy(fields), weights, torch.eye(4).double())

    @property
    def is_done(self) -> bool:
        return self.state.stage == len(self.stages)

    @property
    def progress(self) -> float:
        """A guess at the share of the fit that is done, since no stage knows when it will end."""
        within = self.state.stage_steps / (self.state.stage_steps + _USUAL_STEPS)
        return (self.state.stage + within) / len(self.stages)

    def begin_round(self, stage: Stage, on_step: Callable[[], None] = lambda: None) -> Round:
        """Set up a round of this `stage` from the current state, and solve for its fields."""
        model, state = self.model, self.state
        if not np.array_equal(motion := state.motion.numpy(), self.guidance.motion):
            self.guidance = replace(self.guidance, motion=motion)
        further, holds = stage.plan(model, self.guidance, state.values)
        blocks = model.blocks(self.guidance) + further
        free = [block for block in blocks if block.name not in holds]
        held = [block for block in blocks if block.name in holds]
        now = Round(model, self.guidance, state, (free, held), on_step)
        now.steps_left = _BUDGET * model.options.iterations - state.stage_steps
        return now

    def next_round(self, on_step: Callable[[], None]) -> None:
        """Run one round, and end the stage if it has converged, stalled or used up its steps."""
        stage = self.stages[self.state.stage]
        now = self.begin_round(stage, on_step)
        for update in stage.updates:
            update(now)
        moved, steps = _movement(now), max(now.descent.steps, 1)
        now.change(history=[*now.state.history, _row(now, moved)])
        now.change(stage_rounds=self.state.stage_rounds + 1)
        now.change(stage_steps=self.state.stage_steps + steps)
        # A round that is cut short may move little, however far the end is.
        is_cut = steps >= now.steps_left or now.descent.is_stalled
        if is_cut and stage.tolerance < np.inf:
            now.change(unconverged=now.state.unconverged | {stage.name: moved})
        if is_cut or (moved < stage.tolerance and now.state.stage_rounds >= stage.least_rounds):
            for update in stage.closing:
                update(now)
            now.change(stage=now.state.stage + 1, stage_rounds=0, stage_steps=0)
        self.state = now.state


def _movement(now: Round) -> float:
    """Measure in standard deviations how far the round has moved a voxel, or the map's mean."""
    before = now.first_map
    parts = now.objective.parts(now.descent.values)
    of_contrast = (equation_error(now.expected, now.model.lattice) / 2) ** 2
    of_contrast += now.anomaly_variance("contrast")
    variance = (LEVEL_ERROR * before) ** 2 + of_contrast * (2 * parts["level"]).exp()
    change = relative_map(parts) - before
    of_mean = change.mean().abs() / (LEVEL_ERROR * before.mean())
    return float(max((change.abs() / variance.sqrt()).mean(), of_mean))


def _row(now: Round, moved: float) -> dict[str, float]:
    """Build the round's row of the history.

    `misfit` and `total` are per voxel. New estimates of the errors and the priors rescale `total`,
    but not `objective`.
    """
    descent, voxels = now.descent, now.model.lattice.size
    last = now.state.history[-1] if now.state.history else {"step": 0, "objective": 1.0}
    return {
        "step": last["step"] + descent.steps,
        "misfit": 2 * (descent.last - descent.prior) / voxels,
        "total": 2 * descent.last / voxels,
        "objective": last["objective"] * descent.last / max(descent.first, 1e-30),
        "movement": moved,
    }
