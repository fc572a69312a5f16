"""The last steps of the EP Net, in which a solved field takes the place of the B1+ Net.

They minimise

    χ²/2 + λ Σ [ρ(|∇εc| / |εc|) + bending · ρ(|∇²εc| / |εc|)] + Σ |εc − start|² / 2 anchor²

with ρ(s) = ln(1 + s / corner). In the networks' loss, both the residual and the variation grow only
linearly with a large error. So the networks lose a compartment below some size, however clearly the
data show it. χ² grows quadratically, and does not have this limit.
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
    """The constants of the finish, which were chosen on the benchmark's tuning seeds.

    Slopes are changes over the distance `length`, and sums count volume in cubes of that side.
    """

    refresh: int = 15  # steps between updates of the optimiser's eigenbases
    length: float = 0.004  # m
    corner: float = 0.006
    rounding: float = 0.001  # of the kink at zero slope
    bending: float = 0.5
    anchor: float = 1.5  # times the typical |εc|
    # λ grows with the data's strength, so that a feature must stand equally clear of the noise.
    least_weight: float = 0.009
    weight: float = 0.3e-6  # m², times k² over a voxel's relative noise
    # Above `knee`, λ stays at `knee` or at the share `beyond_knee` of its value, if that is more.
    # A larger λ would merge layers that strong data show.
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
    """Fit a medium to the data through solved fields, by minimising this module's loss.

    Args:
        misfit: The data term χ².
        medium: A function that computes εc (voxels,) from the current `parameters`.
        parameters: The tensors to fit. They are changed in place.
        start: The networks' εc (voxels,), toward which the medium is pulled weakly.
        k0_squared: The square of the wavenumber in vacuum, in 1/m².
        rates: The learning rate of each step.

    Returns:
        The fitted medium's share of the final map, from 0 to 1. It grows with the fall in χ².
    """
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
    """Build the matrix (4 · voxels, voxels) of the slope along each axis and the Laplacian.

    Distances are in units of `FINISHING.length`.
    """
    own = sparse.eye_array(lattice.size, dtype=np.float32, format="csr")
    slopes, laplacian = [], 0 * own
    sides = lattice.spacing / FINISHING.length
    for (behind, ahead), side in zip(lattice.neighbours, sides, strict=True):
        slopes.append((own[ahead] - own) / side)
        laplacian += (own[ahead] - 2 * own + own[behind]) / side**2
    return sparse.vstack([*slopes, laplacian * lattice.inner[:, None]], "csr", np.float32)


def _variation(eps_c: Tensor, differences: sparse.csr_array) -> Tensor:
    """Sum the logarithmic penalty on the relative slope and bending of εc (voxels,).

    `eps_c` is in units of the typical |εc|, and `differences` comes from `_differences`.
    """
    parts = (Linear.apply(p, differences.dot, differences.T.dot) for p in (eps_c.real, eps_c.imag))
    real, imaginary = (part.view(4, -1) for part in parts)
    x, y, z, bends = real**2 + imaginary**2
    # The equation's interface term depends on the relative change of εc, so the penalty does too.
    squares = torch.stack([x + y + z, bends]) / eps_c.detach().abs().clamp(min=_WEAKEST) ** 2
    costs = torch.log1p((squares + FINISHING.rounding**2).sqrt() / FINISHING.corner).sum(1)
    return costs[0] + FINISHING.bending * costs[1]
