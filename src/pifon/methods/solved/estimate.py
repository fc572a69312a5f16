"""What a finished fit says of each voxel of the scan, and how surely.

The variance has two parts. Laplace's approximation gives what noise and the priors leave open,
from the fit's own C and variances. The model's errors are relative to the level and to the contrast
nearby, and do not average out. docs/uncertainty.md has the coverage.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import fractional_matrix_power
from torch import Tensor

from pifon.data.measurement import Measurement
from pifon.io.geometry import is_reordering
from pifon.methods.solved.acquired import refined
from pifon.methods.solved.curvature import covariance
from pifon.methods.solved.fit import Fit, say
from pifon.methods.solved.guidance import Guidance
from pifon.methods.solved.lattice import AHEAD, BEHIND, Lattice
from pifon.methods.solved.medium import (
    Medium,
    contrasts,
    equation_error,
    grown,
    guided,
    nearby,
    positive,
)
from pifon.methods.solved.options import TUNING
from pifon.physics.medium import EPS0, angular
from pifon.preprocess.averaging import Voxels

_HALF_A_VOXEL = 0.45


class Spread(NamedTuple):
    """Standard deviations of a map's error."""

    random: np.ndarray  # which averages out over a few centimetres
    systematic: np.ndarray

    @property
    def total(self) -> np.ndarray:
        return np.hypot(*self)


class Estimate(NamedTuple):
    """Arrays run over the voxels of the scan's body."""

    conductivity: np.ndarray  # S/m
    conductivity_spread: Spread
    expected: np.ndarray  # S/m: from the guides and the regions alone
    permittivity: np.ndarray
    permittivity_spread: Spread
    guidance: Guidance  # on the scan's grid


def estimate_of(fit: Fit, medium: Medium, scan: Measurement) -> Estimate:
    values, lattice = fit.state.values, fit.model.lattice
    parts, expected = medium.parts(values), medium.expected(values)
    level = medium.typical[0] * float(values["level"].exp())

    # Where the guides have much contrast, a slight deviation is the equation's error.
    error = equation_error(expected, lattice)
    fitted = parts.relative - expected
    deviation = fitted * say(fitted, 2 * error)
    relative = positive(expected + deviation)
    permittivity = medium.properties(parts._replace(relative=relative)).permittivity

    first = medium.guidance.counts[0]
    added = values["contrasts"] @ medium.guidance.features[first:]
    errors = [error, fitted - deviation, TUNING.level_error * relative]
    errors += [TUNING.detail_error * nearby(each.abs(), lattice) for each in (added, deviation)]
    systematic = sum(each**2 for each in [*errors, _unresolved(deviation, lattice)])
    systematic += _of_block(fit, "level") * relative**2
    systematic += _of_block(fit, "tissues") + _of_block(fit, "regions")
    random = _of_deviations(fit, medium, of_permittivity=False)
    loss = level * relative / (angular(scan.frequency) * EPS0 * permittivity)
    of_log = TUNING.level_error**2 * (1 + loss**2) + (TUNING.following * error / relative) ** 2
    of_log = of_log + _of_block(fit, "permittivity_level") + _of_block(fit, "permittivity")
    random_log = _of_deviations(fit, medium, of_permittivity=True)

    def on_scan(each: Tensor) -> np.ndarray:
        return refined(each.numpy(), fit.model.measurement, scan)

    guidance = _on_scan(medium.guidance, scan)
    detail = _guided(guidance, medium, fit) - on_scan(guided(medium.guidance, values))
    return Estimate(
        conductivity=level
        * positive(torch.from_numpy(on_scan(expected + deviation) + detail)).numpy(),
        conductivity_spread=Spread(*(level * on_scan(v.sqrt()) for v in (random, systematic))),
        expected=level * (on_scan(expected) + detail),
        permittivity=on_scan(permittivity),
        permittivity_spread=Spread(
            *(on_scan(permittivity * v.sqrt()) for v in (random_log, of_log))
        ),
        guidance=guidance,
    )


def _unresolved(deviation: Tensor, lattice: Lattice) -> Tensor:
    """A deviation's edge may be sharp, and lie a voxel from where the bumps put it."""
    ends = deviation.numpy()[lattice.neighbours]
    steps = np.linalg.norm(ends[:, AHEAD] - ends[:, BEHIND], axis=0) / 2
    return nearby(torch.from_numpy(steps), lattice)


def _of_deviations(fit: Fit, medium: Medium, of_permittivity: bool) -> Tensor:
    state, total = fit.state, torch.zeros(fit.model.lattice.size)
    for deviation in medium.deviations:
        if (deviation.name == "permittivity") != of_permittivity:
            continue
        slope = deviation.carrier
        if slope is None:
            field = deviation.field(state.values)
            slope = (1 + grown(field)) / (1 + field**2).sqrt()
        for name, bumps in deviation.layers.items():
            each = covariance(TUNING.overlap * state.curvatures[name], state.variances[name])
            total += slope**2 * bumps.variances(each)
    return total


def _of_block(fit: Fit, name: str) -> Tensor:
    """The variance that a block of unknowns gives each voxel, or 0 if it was not fitted."""
    state, guidance = fit.state, fit.guidance
    if name not in state.curvatures:
        return torch.zeros(1)
    matrix = covariance(state.curvatures[name], state.variances[name]).float()
    if name == "regions":
        return torch.from_numpy(guidance.regions.power(2).T @ matrix.numpy())
    rows = torch.ones(1, 1) if name.endswith("level") else guidance.features[: guidance.counts[0]]
    return (matrix @ rows * rows).sum(0).clamp(min=0)


def _on_scan(guidance: Guidance, scan: Measurement) -> Guidance:
    """Guides that were drawn on the scan's own voxels stay there, unless they are plainly off."""
    voxels = Voxels(scan.mask, scan.grid.affine, scan.kspace.coarseness if scan.kspace else 1)
    motion, movable = guidance.motion, [g for g in guidance.guides if g.source != "image"]
    if all(is_reordering(np.linalg.solve(g.affine, voxels.affine).round(6)) for g in movable):
        shift = np.sqrt(np.mean(np.sum((guidance.displacements / scan.grid.spacing) ** 2, 1)))
        share = float(say(torch.tensor(shift), _HALF_A_VOXEL))
        motion = fractional_matrix_power(motion, share).real
    if guidance.voxels.mask is voxels.mask and np.array_equal(motion, guidance.motion):
        return guidance
    return replace(guidance, voxels=voxels, motion=motion)


def _guided(guidance: Guidance, medium: Medium, fit: Fit) -> np.ndarray:
    """The map of the fit's contrasts, with the fractions of `guidance`."""
    own = medium.guidance
    values = contrasts(own, fit.state.values) @ own.unmixing
    return (1 + values @ guidance.fractions - values @ own.fractions.mean(1)).numpy()
