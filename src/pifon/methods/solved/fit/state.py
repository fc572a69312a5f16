"""All that one round of a fit hands to the next, and so all that a checkpoint keeps."""

from dataclasses import dataclass, field

from torch import Tensor

from pifon.methods.solved.model.blocks import Values


@dataclass(frozen=True)
class State:
    """The unknowns, the estimates of errors and priors, and the progress of a fit."""

    values: Values
    fields: Tensor  # (fields, voxels): the last solution, from which the next solve starts
    weights: list[Tensor]  # of each residual's voxels: see `Errors`
    motion: Tensor  # see `Guidance`
    variances: Values = field(default_factory=dict)  # of the priors that come from the data
    shared: Values = field(default_factory=dict)  # the variance that each layer of bumps shares
    # Of the posterior, from the last round that fitted each block: a diagonal or a whole matrix.
    covariances: Values = field(default_factory=dict)
    stage: int = 0  # the number of the stage that comes next
    stage_rounds: int = 0  # of that stage so far
    stage_steps: int = 0
    unconverged: dict[str, float] = field(default_factory=dict)  # by stage, its last round's move
    history: list[dict[str, float]] = field(default_factory=list)  # a row for each round
