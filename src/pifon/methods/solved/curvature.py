"""What the data say of each unknown: the misfit's curvature Jᵀ C⁻¹ J, from a few random probes.

Errors that are drawn from C give gradients whose covariance is that curvature (Hutchinson 1990).
Its value changes slowly across the body, so each place gives a sample of its own.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from pifon.methods.solved.box import Bumps
from pifon.methods.solved.channels import Channels
from pifon.methods.solved.objective import Guess, Objective
from pifon.methods.solved.options import TUNING
from pifon.methods.solved.unknowns import Layer, Name, Values

_PROBES = 4
_WINDOWS = 0.024  # m between the places


class Curvature(NamedTuple):
    of: Values  # by name, a diagonal or a whole matrix
    gradient: Values  # of the misfit itself
    guess: Guess


def measure(objective: Objective, values: Values, free: list[Name], guess: Guess) -> Curvature:
    model, medium = objective.model, objective.medium
    leaves = {name: values[name].detach().requires_grad_() for name in free}
    simulated = model.simulate(medium, values | leaves, guess, TUNING.first_reduction)
    parts: Values = {
        Layer(f"part {n}"): p for n, p in simulated.parts._asdict().items() if p.requires_grad
    }
    by = leaves | parts
    generator = torch.Generator().manual_seed(0)

    def gradient_of(pulls: list[Tensor], reduction: float) -> tuple[Values, Guess]:
        found, _, after = model.gradients(simulated, pulls, list(by.values()), guess, reduction)
        return dict(zip(by, found, strict=True)), after

    def probe() -> Values:
        pulls = [
            errors.random_pull(generator) if errors else torch.randn(len(r), generator=generator)
            for errors, r in zip(objective.errors, simulated.residuals, strict=True)
        ]
        return gradient_of(pulls, TUNING.reduction)[0]

    probes = [probe() for _ in range(_PROBES)]
    samples = {name: torch.stack([each[name] for each in probes]) for name in by}
    found = {name: _of_block(name, samples, objective) for name in free}
    return Curvature(found, *gradient_of(objective.pulls(simulated), TUNING.first_reduction))


def _of_block(name: Name, samples: Values, objective: Objective) -> Tensor:
    model, medium = objective.model, objective.medium
    ones = torch.ones(1, model.lattice.size)
    features = medium.guidance.features
    first = medium.guidance.counts[0]
    squares = samples[name].square().mean(0)
    rows = {  # that a unit of each unknown adds to a part
        "level": (medium.guidance.members, "level"),
        "tissues": (features[:first], "relative"),
        "contrasts": (features[first:], "relative"),
        "motion": (medium.slopes, "relative"),
        "permittivity_level": (ones, "permittivity"),
        "permittivity": (medium.guidance.materials, "permittivity"),
    }
    if name in rows:
        added, part = rows[name]
        return _of_rows(added, samples[Layer(f"part {part}")], Bumps(model.box, _WINDOWS))
    if isinstance(model.observation, Channels) and name == "common_phase":
        return _of_common_phase(model.observation, samples["boundary_phase"])
    if bumps := medium.layers.get(Layer(name)):
        return bumps.pooled(squares)
    if name == "regions":
        return _of_regions(objective, samples[Layer("part relative")])
    if name == "slices":
        return _of_slices(objective)
    image = {"boundary_phase": 0, "boundary_magnitude": 1}.get(name)
    if image is not None and (errors := objective.errors[image]):
        weights = errors.weights[model.observation.edge] + errors.weights.mean()
        return weights * squares.mean() / weights.mean()
    # So few probes may fall far short, which would cost more than an excess.
    return squares + squares.mean() / 2


def _of_rows(rows: Tensor, gradients: Tensor, windows: Bumps) -> Tensor:
    samples = torch.stack(
        [torch.cat([windows.sums(row * each).ravel() for each in gradients]) for row in rows]
    ).double()
    matrix = samples @ samples.T / len(gradients)
    sizes = samples.square().sum(0)
    # Few samples make the rows seem more alike than they are.
    count = float(sizes.sum() ** 2 / sizes.square().sum().clamp(min=1e-30))
    return matrix + matrix.diag().diag() * min(1e-5 + (len(rows) / max(count, 1)) ** 2 / 10, 1)


def _of_common_phase(channels: Channels, gradients: Tensor) -> Tensor:
    def in_body(rows: Tensor) -> Tensor:
        return rows.new_zeros(len(rows), channels.lattice.size).index_copy(1, channels.edge, rows)

    return _of_rows(in_body(channels.basis), in_body(gradients), Bumps(channels.box, _WINDOWS))


def _of_regions(objective: Objective, gradients: Tensor) -> Tensor:
    """There may be hundreds, so only the diagonal, and in windows with hard edges."""
    lattice, regions = objective.model.lattice, objective.medium.guidance.regions
    cells = (np.argwhere(lattice.mask) * lattice.spacing // (_WINDOWS / 2)).astype(int)
    places = np.arange(lattice.size), np.ravel_multi_index(tuple(cells.T), cells.max(0) + 1)
    sums = [regions @ sparse.csr_array((each.numpy(), places)) for each in gradients]
    return torch.from_numpy(np.mean([(each * each).sum(1) for each in sums], 0))


def _of_slices(objective: Objective) -> Tensor:
    """An offset has waves only across the slices."""
    observation, errors = objective.model.observation, objective.errors[0]
    assert errors is not None
    axis, size = observation.slice_axis, errors.box.shape[observation.slice_axis]
    line = errors.precision.movedim(axis, 0)[: size // 2 + 1, 0, 0]
    roots = torch.bincount(observation.slice_of, errors.weights).double().sqrt()
    lags = (torch.arange(len(roots))[:, None] - torch.arange(len(roots))).abs()
    return roots[:, None] * torch.fft.irfft(line.double(), size)[lags] * roots


def covariance(curvature: Tensor, variances: Tensor) -> Tensor:
    """Of one block, by Laplace's approximation: a diagonal or a whole matrix."""
    if curvature.ndim == 1:
        return variances / (1 + curvature * variances)
    return (curvature + torch.diag(1 / variances)).inverse()
