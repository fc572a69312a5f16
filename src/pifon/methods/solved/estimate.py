"""What a finished fit says of each voxel of the scan, and how surely.

The variance has two parts. Laplace's approximation gives what noise and the priors leave open,
from the fit's own C and variances. The model's errors are relative to the level and to the contrast
nearby, and do not average out. docs/uncertainty.md has the coverage.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pifon.data.measurement import Measurement
from pifon.methods.solved.curvature import covariance
from pifon.methods.solved.fit import Fit
from pifon.methods.solved.guidance import Guidance, say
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
from pifon.preprocess.acquired import refined
from pifon.preprocess.averaging import Voxels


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
    departure: np.ndarray  # from that, in the standard deviations that it would have if none were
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

    of_guides = (error / 2) ** 2 + _of_guides(fit, medium, relative)
    of_deviation = TUNING.detail_error * nearby(deviation.abs(), lattice)
    systematic = of_guides + (fitted - deviation) ** 2 + of_deviation**2
    systematic += nearby(_steps(deviation, lattice), lattice) ** 2  # its edge may be sharp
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
        departure=on_scan(deviation / (of_guides + random).sqrt()),
        permittivity=on_scan(permittivity),
        permittivity_spread=Spread(
            *(on_scan(permittivity * v.sqrt()) for v in (random_log, of_log))
        ),
        guidance=guidance,
    )


def _of_guides(fit: Fit, medium: Medium, relative: Tensor) -> Tensor:
    """The variance of σ over σ̄ that there would be with no deviation."""
    guidance, lattice, first = medium.guidance, fit.model.lattice, medium.guidance.counts[0]
    added = fit.state.values["contrasts"] @ guidance.features[first:]
    # Partial volumes bias every tissue, the more so where no finer guide shows them.
    steps = -relative @ torch.from_numpy(lattice.laplacian(relative.numpy())) / lattice.size
    volumes = TUNING.volume_error * steps / lattice.active.sum()
    if not guidance.guides or guidance.guides[0].source == "image":
        added, volumes = relative - relative.quantile(0.15), 3 * volumes
    of_level = TUNING.level_error**2 + volumes**2 + _of_block(fit, "level")
    of_added = (TUNING.detail_error * nearby(added.abs(), lattice)) ** 2
    return of_level * relative**2 + of_added + _of_block(fit, "tissues") + _of_block(fit, "regions")


def _steps(values: Tensor, lattice: Lattice) -> Tensor:
    """The gradient's size, for each voxel's side."""
    ends = values.numpy()[lattice.neighbours]
    return torch.from_numpy(np.linalg.norm(ends[:, AHEAD] - ends[:, BEHIND], axis=0) / 2)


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
    if guidance.voxels.mask is scan.mask:
        return guidance
    acquired = scan.kspace.coarseness if scan.kspace else 1
    return replace(guidance, voxels=Voxels(scan.mask, scan.grid.affine, acquired))


def _guided(guidance: Guidance, medium: Medium, fit: Fit) -> np.ndarray:
    """The map of the fit's contrasts, with the fractions of `guidance`."""
    own = medium.guidance
    values = contrasts(own, fit.state.values) @ own.unmixing
    return (1 + values @ guidance.fractions - values @ own.fractions.mean(1)).numpy()
