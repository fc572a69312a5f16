"""The values that a finished fit gives each voxel of the scan, and their uncertainty.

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
from pifon.field.lattice import Lattice
from pifon.methods.solved.fit.rounds import Round
from pifon.methods.solved.model.blocks import Block, Parts
from pifon.methods.solved.model.guidance import CONTRAST_ERROR, Guidance, gate
from pifon.methods.solved.model.medium import (
    ANATOMICAL,
    FOLLOWING,
    LEVEL_ERROR,
    coefficients,
    equation_error,
    nearby,
    positive,
)
from pifon.methods.solved.results.ambiguity import ambiguities, coil_error, foreign_part
from pifon.methods.solved.results.departures import Null, empirical_null
from pifon.physics.medium import EPS0, angular
from pifon.preprocess.estimates.acquired import refined
from pifon.preprocess.tools.averaging import Voxels

_MOST_CONDUCTIVITY = 4.0  # S/m: well above that of CSF and of urine
_HANDEDNESS = 0.003  # of |B1+|: a smaller difference from |B1−| may be the equation's error
_VOLUME_ERROR = 0.5  # of σ, for each unit of its mean square step between voxels
_DETAIL_ERROR = 0.3  # of what the first guide lacks, and the others or the field add
_UNKNOWN_FAT = 0.42  # of lean tissue's σ, since an image may show a lesion as it shows fat
_KNOWN_FAT = 0.02  # the same in fat that a map shows, since that map errs by about so much
_LEAN = 0.8  # the quantile of σ that stands for lean tissue
_PART_OF = {"ramp": "shared_noise", "slices": "shared_noise", "receive": "local_noise"}  # by cause


class Spread(NamedTuple):
    """Standard deviations of a map's error."""

    random: np.ndarray  # which averages out over a few centimetres
    systematic: np.ndarray

    @property
    def total(self) -> np.ndarray:
        return np.hypot(*self)


class Posterior(NamedTuple):
    """The fitted properties and their uncertainty. Arrays run over the scan's body voxels."""

    conductivity: np.ndarray  # S/m
    conductivity_spread: Spread
    # S/m: the parts of the systematic spread that `ErrorParts` names, except `local_model`
    error_parts: dict[str, np.ndarray]
    level: np.ndarray  # S/m: σ̄ of the voxel's compartment
    expected: np.ndarray  # S/m: from the guides and the regions alone
    departure: np.ndarray  # of σ from `expected`, as `Null.scores`
    null: Null  # on the fit's grid
    permittivity: np.ndarray
    permittivity_spread: Spread
    guidance: Guidance  # on the scan's grid
    is_implausible: np.ndarray  # whether σ is beyond what the body can have
    is_mirrored: bool
    ambiguities: dict[str, float]  # S/m: the median standard deviation that each cause adds


def posterior_of(final: Round, scan: Measurement) -> Posterior:
    """Compute σ, εr and their uncertainty on the scan's grid.

    Args:
        final: A round that begins from the finished fit's state.
        scan: The scan on the grid of the result, which may be finer than the fit's grid.
    """
    values, lattice, medium = final.state.values, final.model.lattice, final.objective.medium
    parts, expected = final.objective.parts(values), final.expected
    level = medium.typical[0] * parts["level"].exp()

    # Where the guides have much contrast, a slight anomaly is the equation's error.
    error = equation_error(expected, lattice)
    fitted = 1 + parts["contrast"] - expected
    anatomy = float(gate(expected.std(), ANATOMICAL))
    is_head = scan.transceive and not final.model.is_body  # a body has much that no guide shows
    foreign, foreign_spread = foreign_part(fitted, final.model.box, anatomy * is_head)
    fitted = fitted - foreign
    anomaly = fitted * gate(fitted, 2 * error)
    relative = positive(expected + anomaly)

    parts_of_error = _without_anomalies(final, relative)
    of_guides = (error / 2) ** 2 + sum(parts_of_error.values())
    of_anomaly = _DETAIL_ERROR * nearby(anomaly.abs(), lattice)
    systematic = of_guides + (fitted - anomaly) ** 2 + of_anomaly**2
    systematic += nearby(_steps(anomaly, lattice), lattice) ** 2  # its edge may be sharp
    causes = ambiguities(final, anatomy)
    causes["receive"] = level * foreign_spread
    causes["coils"] = level * (1 + relative) / 2 * coil_error(scan)
    if final.model.is_body:
        share = _UNKNOWN_FAT if scan.fat_fraction is None else _KNOWN_FAT * final.guidance.fat
        causes["fat"] = level * share * relative.quantile(_LEAN)
    systematic += sum(each**2 for each in causes.values()) / level**2
    for cause, each in causes.items():
        parts_of_error[_PART_OF.get(cause, "shared_model")] += (each / level) ** 2
    del parts_of_error["local_model"]
    random = final.anomaly_variance("contrast")
    # A lesion's own variance, and the errors that go with its contrast, are no part of the null.
    least = (error / 2) ** 2 + sum(_without_anomalies(final, expected).values())
    least += random.clamp(max=random.median())
    null = empirical_null(fitted.numpy(), least.numpy(), error.numpy(), final.model.box)
    permittivity, of_log = _permittivity(final, level, relative)
    following = (FOLLOWING / relative) ** 2  # εr errs where the σ that it follows does
    of_log = of_log + following * systematic
    random_log = final.anomaly_variance("permittivity") + following * random

    def on_scan(each: Tensor) -> np.ndarray:
        return refined(each.numpy(), final.model.measurement, scan)

    guidance = _on_scan(final.guidance, scan)
    # Where the scan's grid is finer than the fit's, the guides add their detail.
    of_tissues = coefficients(final.guidance, values) @ final.guidance.unmixing
    as_fitted = on_scan(of_tissues @ final.guidance.fractions)
    detail = (of_tissues @ guidance.fractions).numpy() - as_fitted
    detailed = positive(torch.from_numpy(on_scan(expected + anomaly) + detail)).numpy()
    conductivity = on_scan(level) * detailed
    spread = Spread(*(on_scan(level * v.sqrt()) for v in (random, systematic)))
    # A bottle may hold stronger saline, but then as a whole.
    is_implausible = conductivity > np.maximum(_MOST_CONDUCTIVITY, 2 * on_scan(level))
    marked = np.maximum(spread.systematic, is_implausible * conductivity / 2)
    return Posterior(
        conductivity=conductivity,
        conductivity_spread=spread._replace(systematic=marked),
        error_parts={name: on_scan(level * v.sqrt()) for name, v in parts_of_error.items()},
        is_implausible=is_implausible,
        level=on_scan(level),
        expected=on_scan(level) * (on_scan(expected) + detail),
        departure=on_scan(torch.from_numpy(null.scores)),
        null=null,
        permittivity=on_scan(permittivity),
        permittivity_spread=Spread(
            *(on_scan(permittivity * v.sqrt()) for v in (random_log, of_log))
        ),
        guidance=guidance,
        is_mirrored=_is_mirrored(final),
        ambiguities={cause: float(each.median()) for cause, each in causes.items()},
    )


def _is_mirrored(final: Round) -> bool:
    """Tell whether the B1+ map clearly shows B1−, as it does if the axes are mirrored.

    Only contrast within a compartment makes B1+ and B1− differ by more than the model's error.
    """
    state, fields = final.state, final.simulated.fields.detach()
    if "mirror" not in state.covariances:
        return False
    least = state.values["mirror"] - 2 * state.covariances["mirror"].sqrt()
    return bool(least > 0.6 and (fields[0].abs() / fields[1].abs()).log().std() > _HANDEDNESS)


def _without_anomalies(final: Round, relative: Tensor) -> dict[str, Tensor]:
    """Compute the variance of σ over σ̄ without any anomaly, for each of the `ErrorParts`."""
    guidance, lattice, state = final.guidance, final.model.lattice, final.state
    added = state.values["contrasts"] @ guidance.features[guidance.counts[0] :]
    # Partial volumes bias every tissue, the more so where no finer guide shows them.
    volumes = _volume_error(relative, lattice)
    if not guidance.guides or guidance.guides[0].source == "image":
        added = relative - relative.quantile(0.15)
        volumes = 3 * volumes
    own = [block.name for block in final.model.users_blocks if block.part == "contrast"]
    local_noise = _of_blocks(final, *own)
    if "regions" in state.covariances:
        of_regions = guidance.regions.power(2).T @ state.covariances["regions"].numpy()
        local_noise += torch.from_numpy(of_regions)
    return {
        "local_noise": local_noise,
        "shared_noise": _of_blocks(final, "level") * relative**2 + _of_blocks(final, "tissues"),
        "local_model": (_DETAIL_ERROR * nearby(added.abs(), lattice)) ** 2,
        "shared_model": (LEVEL_ERROR**2 + volumes**2) * relative**2,
    }


def _volume_error(relative: Tensor, lattice: Lattice) -> Tensor:
    """Estimate the relative error from partial volumes. `relative` is σ over σ̄, (voxels,)."""
    steps = -relative @ torch.from_numpy(lattice.laplacian(relative.numpy())) / lattice.size
    return _VOLUME_ERROR * steps / lattice.active.sum()


def _permittivity(final: Round, level: Tensor, relative: Tensor) -> tuple[Tensor, Tensor]:
    """Compute εr, and the variance of ln εr from its own unknowns and from the model's errors.

    The model errs in the complex εc, in which σ counts as σ / (ω ε0). Without |B1+| in every voxel,
    the εr of a thin, good conductor such as CSF mostly takes up the error of its contrast. So each
    fitted εr is drawn back toward its prior, as a measurement with that error would be.

    Args:
        final: A round that begins from the finished fit's state.
        level: σ̄ in S/m, (voxels,).
        relative: σ over σ̄, (voxels,).
    """
    model, parts = final.model, final.objective.parts(final.state.values)

    def with_logs(logs: Tensor) -> Tensor:
        changed: Parts = {"contrast": relative - 1, "permittivity": logs}
        return final.objective.medium.properties(parts | changed).permittivity

    imaginary = level / (angular(model.measurement.frequency) * EPS0)  # what σ̄ adds to εc
    lean, prior = final.guidance.lean, model.options.priors.permittivity**2
    usual = lean(parts["permittivity"]).median()
    contrast = nearby((relative - lean(relative).median()).abs(), model.lattice)
    share = np.hypot(float(_volume_error(relative, model.lattice)), CONTRAST_ERROR / 2)
    error = share * contrast * imaginary / with_logs(usual)  # of ln εr
    error = error * (not model.observation.has_b1_in_every_voxel)
    kept = prior / (prior + error**2)
    dropped = (1 - kept) * (parts["permittivity"] - usual)
    permittivity = with_logs(parts["permittivity"] - dropped)

    of_level = LEVEL_ERROR**2 * (1 + (imaginary * relative / permittivity) ** 2)
    of_unknowns = _of_blocks(final, "permittivity level", "materials")
    return permittivity, kept * error**2 + dropped**2 + of_level + of_unknowns


def _steps(values: Tensor, lattice: Lattice) -> Tensor:
    """Compute the length of the gradient, per voxel and not per metre."""
    return torch.from_numpy(np.linalg.norm(lattice.gradient(values.numpy()), axis=0))


def _of_blocks(final: Round, *names: str) -> Tensor:
    """Compute the variance that the named global blocks give each voxel, if they were fitted."""
    covariances, total = final.state.covariances, torch.zeros(final.model.lattice.size)
    for block in final.model.blocks(final.guidance):
        if isinstance(block, Block) and block.name in names and block.name in covariances:
            total += (
                (covariances[block.name].float() @ block.patterns * block.patterns)
                .sum(0)
                .clamp(min=0)
            )
    return total


def _on_scan(guidance: Guidance, scan: Measurement) -> Guidance:
    """Return the same guides on the scan's voxels, which may be finer than the fit's."""
    if guidance.voxels.mask is scan.mask:
        return guidance
    acquired = scan.kspace.coarseness if scan.kspace else 1
    return replace(guidance, voxels=Voxels(scan.mask, scan.grid.affine, acquired))
