"""The steps of one round: down the misfit and the priors, with C and the variances held."""

from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from pifon.methods.solved.curvature import Curvature, covariance
from pifon.methods.solved.lbfgs import Point, descend
from pifon.methods.solved.objective import Guess, Objective
from pifon.methods.solved.options import TUNING
from pifon.methods.solved.unknowns import Values, joined, split


class Descent(NamedTuple):
    values: Values  # of the unknowns that were free
    steps: int
    misfit: float
    prior: float


def descended(
    objective: Objective,
    curvature: Curvature,
    values: Values,
    variances: Values,
    most_steps: int,
    on_step: Callable[[float], None],
) -> Descent:
    """The unknowns that have a `curvature` are free. `on_step` is told the share that is done."""
    free = list(curvature.of)
    layers = objective.medium.layers
    precisions = 1 / joined(variances, free)
    inverses = [
        covariance(each * (TUNING.overlap if name in layers else 1), variances[name])
        for name, each in curvature.of.items()
    ]

    def prior_at(x: Tensor) -> float:
        return float((precisions * x * x).sum(dtype=torch.float64)) / 2

    def evaluate(x: Tensor, guess: Guess) -> Point[Guess]:
        misfit, gradients, guess = objective.misfit(
            values | split(x, free, values), free, guess, TUNING.reduction
        )
        return Point(x, misfit + prior_at(x), torch.cat(gradients) + precisions * x, guess)

    def precondition(gradient: Tensor) -> Tensor:
        pairs = zip(inverses, split(gradient, free, values).values(), strict=True)
        return torch.cat([m * g if m.ndim == 1 else (m @ g.double()).float() for m, g in pairs])

    point = evaluate(joined(values, free), curvature.guess)
    steps = 0
    for lower in islice(descend(evaluate, point, precondition), most_steps):
        point, steps = lower, steps + 1
        on_step(steps / most_steps)
    found = {name: part.clone() for name, part in split(point.x, free, values).items()}
    return Descent(found, steps, point.loss - prior_at(point.x), prior_at(point.x))
