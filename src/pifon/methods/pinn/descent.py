"""The last steps of the EP Net, in which a solved field takes the place of the B1+ Net.

    χ²/2 + λ Σ [ρ(|∇εc| / |εc|) + bending · ρ(|∇²εc| / |εc|)] + Σ |εc − start|² / 2 anchor²

with ρ(s) = ln(1 + s / corner). The networks' residual is linear in a large error, as the variation
is, so a compartment below some size is lost to them however clear the data are. χ² is not.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from pifon.field.lattice import Lattice
from pifon.field.linear import Linear
from pifon.methods.pinn.misfit import SolvedMisfit
from pifon.methods.pinn.soap import Soap

_WEAKEST = 0.2  # of the typical |εc|: changes in a weaker medium are relative to this


@dataclass(frozen=True)
class Finishing:
    """Chosen on the benchmark's tuning seeds. Slopes are over `length`, and sums over its cubes."""

    refresh: int = 15  # steps between updates of the optimiser's eigenbases
    length: float = 0.004  # m
    corner: float = 0.006
    rounding: float = 0.001  # of the kink at zero slope
    bending: float = 0.5
    anchor: float = 1.5  # times the typical |εc|
    # λ grows with the data's strength, so that a feature must stand equally clear of the noise.
    least_weight: float = 0.009
    weight: float = 0.3e-6  # m², times k² over a voxel's relative noise
    # Above the knee only this share of λ is kept, or layers that strong data show would be merged.
    knee: float = 0.02
    beyond_knee: float = 0.4

    # The two fits err in different ways, so they are mixed unless the finish is vastly better.
    gains: tuple[float, ...] = 0.0, 100.0, 10_000.0  # in χ²/2
    shares: tuple[float, ...] = 0.0, 0.8, 1.0  # of the finish, at those gains


FINISHING = Finishing()


def descend(
    misfit: SolvedMisfit,
    medium: Callable[[], Tensor],
    parameters: Iterable[Tensor],
    start: Tensor,
    k0_squared: float,
    rates: Iterable[float],
) -> float:
    """Fit the `parameters` of `medium`, which gives εc. Return the share that it has earned."""
    lattice = misfit.lattice
    size = float(start.abs().median())
    # A slice stands for a slab as thick as its voxels are wide.
    volume = float(np.prod(lattice.spacing[lattice.active]) ** (3 / lattice.active.sum()))
    cubes = volume / FINISHING.length**3
    strength = k0_squared * size * np.sqrt(misfit.precision.mean() / cubes)
    weight = float(np.hypot(FINISHING.least_weight, FINISHING.weight * strength))
    weight = max(min(weight, FINISHING.knee), FINISHING.beyond_knee * weight)

    before = misfit.residual(start)
    differences = _differences(lattice)
    optimizer = Soap(parameters, 0.0, refresh_every=FINISHING.refresh)
    for rate in rates:
        for group in optimizer.param_groups:
            group["lr"] = rate
        optimizer.zero_grad()
        with torch.enable_grad():
            eps_c = medium()
            moved = torch.view_as_real((eps_c - start) / (FINISHING.anchor * size)).square().sum()
            prior = cubes * (weight * _variation(eps_c / size, differences) + moved / 2)
            torch.autograd.backward([eps_c, prior], [misfit.gradient(eps_c), prior.new_ones(())])
        optimizer.step()
    after = misfit.residual(medium())
    gain = float(before @ before - after @ after) / 2
    return float(np.interp(gain, FINISHING.gains, FINISHING.shares))


def _differences(lattice: Lattice) -> sparse.csr_array:
    """(4 · voxels, voxels): the slope along each axis and the Laplacian, over `length`."""
    own = sparse.eye_array(lattice.size, dtype=np.float32, format="csr")
    slopes, laplacian = [], 0 * own
    sides = lattice.spacing / FINISHING.length
    for (behind, ahead), side in zip(lattice.neighbours, sides, strict=True):
        slopes.append((own[ahead] - own) / side)
        laplacian += (own[ahead] - 2 * own + own[behind]) / side**2
    return sparse.vstack([*slopes, laplacian * lattice.inner[:, None]], "csr", np.float32)


def _variation(eps_c: Tensor, differences: sparse.csr_array) -> Tensor:
    parts = (Linear.apply(p, differences.dot, differences.T.dot) for p in (eps_c.real, eps_c.imag))
    real, imaginary = (part.view(4, -1) for part in parts)
    x, y, z, bends = real**2 + imaginary**2
    # The interface term goes with the relative change.
    squares = torch.stack([x + y + z, bends]) / eps_c.detach().abs().clamp(min=_WEAKEST) ** 2
    costs = torch.log1p((squares + FINISHING.rounding**2).sqrt() / FINISHING.corner).sum(1)
    return costs[0] + FINISHING.bending * costs[1]
