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
from pifon.methods.solved.ambiguity import ambiguities, foreign_part
from pifon.methods.solved.curvature import covariance
from pifon.methods.solved.fit import Fit
from pifon.methods.solved.guidance import Guidance, gate
from pifon.methods.solved.lattice import Lattice
from pifon.methods.solved.medium import (
    Medium,
    coefficients,
    equation_error,
    grown,
    nearby,
    positive,
)
from pifon.methods.solved.options import TUNING
from pifon.methods.solved.unknowns import Name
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


class Posterior(NamedTuple):
    """Arrays run over the voxels of the scan's body."""

    conductivity: np.ndarray  # S/m
    conductivity_spread: Spread
    level: np.ndarray  # S/m: σ̄ of the voxel's compartment
    expected: np.ndarray  # S/m: from the guides and the regions alone
    departure: np.ndarray  # from that, in the standard deviations that it would have if none were
    permittivity: np.ndarray
    permittivity_spread: Spread
    guidance: Guidance  # on the scan's grid
    is_mirrored: bool
    ambiguities: dict[str, float]  # S/m: the median of each, by its cause


def posterior_of(fit: Fit, medium: Medium, fields: Tensor, scan: Measurement) -> Posterior:
    values, lattice = fit.state.values, fit.model.lattice
    parts = medium.parts(values)
    expected = medium.expected(values)
    level = medium.typical[0] * parts.level.exp()

    # Where the guides have much contrast, a slight deviation is the equation's error.
    error = equation_error(expected, lattice)
    fitted = parts.relative - expected
    anatomy = float(gate(expected.std(), TUNING.anatomical))
    foreign, foreign_spread = foreign_part(fitted, fit.model.box, anatomy if scan.transceive else 0)
    fitted = fitted - foreign
    deviation = fitted * gate(fitted, 2 * error)
    relative = positive(expected + deviation)
    permittivity = medium.properties(parts._replace(relative=relative)).permittivity

    of_guides = (error / 2) ** 2 + _without_deviations(fit, medium, relative)
    of_deviation = TUNING.detail_error * nearby(deviation.abs(), lattice)
    systematic = of_guides + (fitted - deviation) ** 2 + of_deviation**2
    systematic += nearby(_steps(deviation, lattice), lattice) ** 2  # its edge may be sharp
    causes = ambiguities(fit, fields, anatomy)
    causes["receive"] = level * foreign_spread
    systematic += sum(each**2 for each in causes.values()) / level**2
    random = _of_deviations(fit, medium, of_permittivity=False)
    loss = level * relative / (angular(scan.frequency) * EPS0 * permittivity)
    following = (TUNING.following / relative) ** 2  # εr errs where the σ that it follows does
    of_log = TUNING.level_error**2 * (1 + loss**2) + following * systematic
    of_log = of_log + _of_block(fit, "permittivity_level") + _of_block(fit, "permittivity")
    random_log = _of_deviations(fit, medium, of_permittivity=True) + following * random

    def on_scan(each: Tensor) -> np.ndarray:
        return refined(each.numpy(), fit.model.measurement, scan)

    guidance = _on_scan(medium.guidance, scan)
    # Where the scan's grid is finer than the fit's, the guides add their detail.
    of_tissues = coefficients(medium.guidance, values) @ medium.guidance.unmixing
    as_fitted = on_scan(of_tissues @ medium.guidance.fractions)
    detail = (of_tissues @ guidance.fractions).numpy() - as_fitted
    detailed = positive(torch.from_numpy(on_scan(expected + deviation) + detail)).numpy()
    return Posterior(
        conductivity=on_scan(level) * detailed,
        conductivity_spread=Spread(*(on_scan(level * v.sqrt()) for v in (random, systematic))),
        level=on_scan(level),
        expected=on_scan(level) * (on_scan(expected) + detail),
        departure=on_scan(deviation / (of_guides + random).sqrt()),
        permittivity=on_scan(permittivity),
        permittivity_spread=Spread(
            *(on_scan(permittivity * v.sqrt()) for v in (random_log, of_log))
        ),
        guidance=guidance,
        is_mirrored=_is_mirrored(fit, fields),
        ambiguities={cause: float(each.median()) for cause, each in causes.items()},
    )


def _is_mirrored(fit: Fit, fields: Tensor) -> bool:
    """Only contrast within a compartment makes B1+ and B1− differ by more than the model errs."""
    if "mirror" not in fit.state.curvatures:
        return False
    spread = fit.state.curvatures["mirror"].rsqrt()
    difference = (fields[0].abs() / fields[1].abs()).log().std()
    return bool(fit.state.values["mirror"] - 2 * spread > 0.6 and difference > TUNING.handedness)


def _without_deviations(fit: Fit, medium: Medium, relative: Tensor) -> Tensor:
    """The variance of σ over σ̄ that there would be with no deviation."""
    guidance, lattice, first = medium.guidance, fit.model.lattice, medium.guidance.counts[0]
    added = fit.state.values["contrasts"] @ guidance.features[first:]
    # Partial volumes bias every tissue, the more so where no finer guide shows them.
    steps = -relative @ torch.from_numpy(lattice.laplacian(relative.numpy())) / lattice.size
    volumes = TUNING.volume_error * steps / lattice.active.sum()
    if not guidance.guides or guidance.guides[0].source == "image":
        added = relative - relative.quantile(0.15)
        volumes = 3 * volumes
    of_level = TUNING.level_error**2 + volumes**2 + _of_block(fit, "level")
    of_added = (TUNING.detail_error * nearby(added.abs(), lattice)) ** 2
    return of_level * relative**2 + of_added + _of_block(fit, "tissues") + _of_block(fit, "regions")


def _steps(values: Tensor, lattice: Lattice) -> Tensor:
    """The gradient's size, per voxel and not per metre."""
    return torch.from_numpy(np.linalg.norm(lattice.gradient(values.numpy()), axis=0))


def _of_deviations(fit: Fit, medium: Medium, of_permittivity: bool) -> Tensor:
    state = fit.state
    total = torch.zeros(fit.model.lattice.size)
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


def _of_block(fit: Fit, name: Name) -> Tensor:
    """The variance that a block of unknowns gives each voxel, or 0 if it was not fitted."""
    state, guidance = fit.state, fit.guidance
    if name not in state.curvatures:
        return torch.zeros(1)
    matrix = covariance(state.curvatures[name], state.variances[name]).float()
    if name == "regions":
        return torch.from_numpy(guidance.regions.power(2).T @ matrix.numpy())
    rows = {
        "level": guidance.members,
        "tissues": guidance.features[: guidance.counts[0]],
        "permittivity_level": torch.ones(1, 1),
        "permittivity": guidance.materials,
    }[name]
    return (matrix @ rows * rows).sum(0).clamp(min=0)


def _on_scan(guidance: Guidance, scan: Measurement) -> Guidance:
    if guidance.voxels.mask is scan.mask:
        return guidance
    acquired = scan.kspace.coarseness if scan.kspace else 1
    return replace(guidance, voxels=Voxels(scan.mask, scan.grid.affine, acquired))
