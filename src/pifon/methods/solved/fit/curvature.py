"""What the data say of each unknown: the misfit's curvature Jᵀ C⁻¹ J, from a few random probes.

Errors that are drawn from C give gradients whose covariance is that curvature (Hutchinson 1990).
Its value changes slowly across the body, so each place gives a sample of its own. That is enough
for the whole matrix of the few global unknowns, which are strongly coupled.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pifon.field.box import Bumps
from pifon.field.stencil import residual
from pifon.methods.solved.fit.objective import ROUGH, Guess, Objective, Simulated
from pifon.methods.solved.model.blocks import Block, LocalBlock, Probes, Values
from pifon.methods.solved.noise.errors import Errors

_WINDOWS = 0.024  # m between the windows, each of which gives one sample


class Curvature(NamedTuple):
    """The misfit's curvature for a group of blocks, as a diagonal or as a whole matrix.

    The unknowns of the blocks follow each other in the order of `names`.
    """

    names: list[str]
    values: Tensor

    def covariance(self, variances: Values) -> Tensor:
        """Compute the posterior covariance from the prior variances (Laplace's approximation)."""
        prior = torch.cat([variances[name] for name in self.names])
        if self.values.ndim == 1:
            return prior / (1 + self.values * prior)
        return (self.values + torch.diag(1 / prior)).inverse()


def measure(
    objective: Objective, simulated: Simulated, errors: list[Errors], count: int
) -> list[Curvature]:
    """Estimate the misfit's curvature from random probes.

    Args:
        objective: The misfit as a function of the free blocks.
        simulated: The simulated scan at which the curvature is taken.
        errors: The covariance C of each residual, from which the probes are drawn.
        count: The number of probes. Each costs one adjoint solve for each field.

    Returns:
        The curvature of all global blocks together, and then that of each local block.
    """
    free, generator = objective.free, torch.Generator().manual_seed(0)
    parts = list(dict.fromkeys(block.part for block in free))
    by = [*simulated.leaves, *(simulated.parts[part] for part in parts)]
    gradients, adjoints = [], []
    for _ in range(count):
        by_residuals = [each.random_gradient(generator) for each in errors]
        found = objective.gradients(simulated, by_residuals, by, Guess.of(simulated.fields), ROUGH)
        gradients.append(found.by)
        adjoints.append(found.guess.adjoints if "phase" in parts else [])
    stacked = [torch.stack(each) for each in zip(*gradients, strict=True)]

    windows = Bumps(objective.model.box, _WINDOWS)
    names, samples, local = [], [], []
    for block, by_unknowns in zip(free, stacked, strict=False):
        by_part = stacked[len(free) + parts.index(block.part)]
        if isinstance(block, LocalBlock):
            probes = Probes(by_unknowns, by_part, errors)
            local.append(Curvature([block.name], block.curvature(probes)))
        elif isinstance(block, Block):
            names.append(block.name)
            densities: Iterator[Tensor] = (pattern * by_part for pattern in block.patterns)
            if block.part == "phase":
                densities = _of_phases(block.patterns, objective, simulated, np.array(adjoints))
            samples += [torch.cat([windows.sums(d).ravel() for d in each]) for each in densities]
    return [Curvature(names, _second_moments(torch.stack(samples).double()) / count), *local]


def _of_phases(
    patterns: Tensor, objective: Objective, simulated: Simulated, adjoints: np.ndarray
) -> Iterator[Tensor]:
    """Yield each voxel's share of the gradient by each pattern of phase, as (probes, voxels).

    The patterns are phases that the scan adds, such as a ramp. A field that carried the added phase
    would fit the data as before, but would leave a residual in the equation. The adjoint weighs
    that residual, which acts locally, unlike the phase itself.
    """
    turning = np.complex64(objective.model.observation.turning)
    for pattern in patterns.numpy():
        left = np.zeros_like(adjoints[0])
        for solution, out in zip(simulated.solutions, left, strict=True):
            stencil, field = solution.multigrid.stencils[0], solution.field
            residual(stencil, pattern * field, np.zeros_like(field), out)
        yield torch.from_numpy((-turning * adjoints * left).real.sum(1))


def _second_moments(samples: Tensor) -> Tensor:
    """Compute the Gram matrix of the `samples` (unknowns, samples), with a raised diagonal."""
    matrix = samples @ samples.T
    sizes = samples.square().sum(0)
    # Few samples make the unknowns seem more alike than they are.
    count = float(sizes.sum() ** 2 / sizes.square().sum().clamp(min=1e-30))
    return matrix + matrix.diag().diag() * min(1e-5 + (len(samples) / max(count, 1)) ** 2 / 10, 1)
