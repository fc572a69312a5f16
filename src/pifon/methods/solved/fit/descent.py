"""The steps of one round, which lower the misfit and the priors while C and the variances stay."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pifon.methods.solved.fit.lbfgs import Point, descend
from pifon.methods.solved.fit.objective import ACCURATE, ROUGH, Guess, Objective
from pifon.methods.solved.model.blocks import Values
from pifon.methods.solved.noise.errors import Errors

# A round ends when two steps gain less than this share of the round's gain, or than the least gain.
# A gain of 1/2 is a move by one standard deviation of the posterior, for all unknowns together.
_LEAST_SHARE, _LEAST_GAIN = 0.02, 1.0


class Group(NamedTuple):
    """Some blocks, with the posterior's covariance of their unknowns, as a diagonal or a matrix."""

    names: list[str]
    covariance: Tensor


class Descent(NamedTuple):
    """The result of one round's steps."""

    values: Values  # of the free blocks
    guess: Guess
    steps: int
    first: float  # the objective before the first step
    last: float  # and after the last
    prior: float  # the priors' part of `last`
    is_stalled: bool  # whether no step was found, although the gradient predicted a large gain


def descended(
    objective: Objective,
    errors: list[Errors],
    start: tuple[Values, Guess],
    variances: Values,
    groups: list[Group],
    most_steps: int,
    on_step: Callable[[], None],
) -> Descent:
    """Lower the objective by preconditioned L-BFGS.

    Args:
        objective: The misfit as a function of the free blocks.
        errors: The covariance C of each residual.
        start: The values of the unknowns, and the fields from which the first solves start.
        variances: The prior variances of each free block.
        groups: The free blocks with their posterior covariances, which are the preconditioner.
        most_steps: The largest number of steps to take.
        on_step: A function that is called after each step.
    """
    names = [name for group in groups for name in group.names]
    sizes = [len(variances[name]) for name in names]
    everything = torch.cat([start[0][name] for name in names])
    # Most bumps lie outside the body. Leaving them out shortens L-BFGS's vectors.
    reached = [_reached(group, variances, start[0]) for group in groups]
    stepped = torch.cat(reached).nonzero()[:, 0]
    covariances = [c[r] if c.ndim == 1 else c for (_, c), r in zip(groups, reached, strict=True)]
    precisions = 1 / torch.cat([variances[name] for name in names])[stepped]

    def values_at(x: Tensor) -> Values:
        return dict(zip(names, everything.index_copy(0, stepped, x).split(sizes), strict=True))

    def prior_at(x: Tensor) -> float:
        return float((precisions * x * x).sum(dtype=torch.float64)) / 2

    def evaluate(x: Tensor, guess: Guess, reduction: float = ROUGH) -> Point[Guess]:
        simulated = objective.simulate(values_at(x), guess, reduction)
        misfit, found = objective.misfit(simulated, errors, guess, reduction)
        by = {block.name: each for block, each in zip(objective.free, found.by, strict=True)}
        gradient = torch.cat([by[name] for name in names]).index_select(0, stepped)
        return Point(x, misfit + prior_at(x), gradient + precisions * x, found.guess)

    def precondition(gradient: Tensor) -> Tensor:
        pairs = zip(covariances, gradient.split([len(c) for c in covariances]), strict=True)
        return torch.cat([c * g if c.ndim == 1 else (c @ g.double()).float() for c, g in pairs])

    # A rough adjoint that starts from zero would mislead the first line search.
    point = evaluate(everything[stepped], start[1], ACCURATE)
    losses = [point.loss]
    # Each group's step is made as if it were the only one, so at first they share one step.
    for point in descend(evaluate, point, precondition, 1 / len(groups)):  # noqa: B020
        losses.append(point.loss)
        on_step()
        least = max(_LEAST_SHARE * (losses[0] - point.loss), _LEAST_GAIN)
        if len(losses) > most_steps or (len(losses) > 2 and losses[-3] - point.loss < least):
            break
    values = {name: each.clone() for name, each in values_at(point.x).items()}
    promised = float(point.gradient @ precondition(point.gradient)) / 2 / len(groups)
    is_stalled = len(losses) == 1 and promised > max(_LEAST_SHARE * point.loss, _LEAST_GAIN)
    ends = losses[0], point.loss
    return Descent(values, point.extra, len(losses) - 1, *ends, prior_at(point.x), is_stalled)


def _reached(group: Group, variances: Values, values: Values) -> Tensor:
    """Tell for each unknown whether the data have narrowed its prior, or have moved it before."""
    if group.covariance.ndim > 1:
        return torch.ones(len(group.covariance), dtype=torch.bool)
    (name,) = group.names
    return (group.covariance < 0.9999 * variances[name]) | (values[name] != 0)
