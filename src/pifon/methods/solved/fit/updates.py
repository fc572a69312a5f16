"""The updates of a round. Each estimates one quantity again, while all others are held."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pifon.field.local_mean import LocalMean
from pifon.methods.solved.fit import variances
from pifon.methods.solved.fit.curvature import measure
from pifon.methods.solved.fit.descent import Group, descended
from pifon.methods.solved.fit.objective import ACCURATE
from pifon.methods.solved.fit.rounds import Round
from pifon.methods.solved.model.guidance import gate
from pifon.methods.solved.model.medium import (
    ANATOMICAL,
    coefficients,
    equation_error,
    fluid,
    guided,
    nearby,
)
from pifon.methods.solved.noise.outliers import with_regional_weights, without_outliers
from pifon.physics.medium import complex_permittivity, vacuum_wavenumber

Update = Callable[[Round], None]
_STEPS = 10  # of L-BFGS, after which the errors and the priors are estimated again
_UNLABELLED = 0.06  # of σ̄: a lesion may lie where the images add more than this to the labels


def update_weights(now: Round) -> None:
    """Estimate the weight w of each voxel of each residual."""
    model, observation = now.model, now.model.observation
    terms = observation.residual_terms
    full = observation.signal_weights
    of_inliers = [torch.ones_like(weights) for weights in full]
    if model.options.discount_outliers:
        relative = guided(now.guidance, now.state.values)
        flowing = 2 * nearby(fluid(relative, now.guidance), model.lattice)
        error_share = _error_share(now, relative)
        for n, (term, residual) in enumerate(zip(terms, now.residuals, strict=True)):
            found = without_outliers(now.errors[n], residual, full[n], term.sampled(flowing))
            now.errors[n], of_inliers[n] = found
            if now.guidance.guides:
                now.errors[n] = with_regional_weights(
                    found.errors, residual, term.sampled(error_share)
                )
    now.inlier_weights = observation.of_voxels(of_inliers)
    now.change(weights=[errors.weights for errors in now.errors])


def _error_share(now: Round, relative: Tensor) -> Tensor:
    """Rate from 0 to 1 how far each voxel's residual counts as error, and not as anatomy.

    The share is lower if the guides have little contrast, and where an image shows a lesion that
    the labels lack. There, the residual may be anatomy that is still to be fitted.
    """
    ones = torch.ones_like(relative)
    error_share = ones * (
        min(float(relative.std()) / ANATOMICAL, 1.0) if now.state.history else 1.0
    )
    for block in now.anomalies:
        if block.name == "unlabelled":
            error_share *= 1 - gate(LocalMean(now.model.box, ones).of(block.carrier), _UNLABELLED)
    return error_share


@dataclass(frozen=True)
class UpdateSpectra:
    """Estimate the spectrum S of each residual. `Errors.with_spectrum` explains the settings."""

    share: float
    resolved: float

    def __call__(self, now: Round) -> None:
        observation, frequency = now.model.observation, now.model.measurement.frequency
        eps_c = complex_permittivity(*observation.typical[::-1], frequency)
        source = abs(eps_c) * vacuum_wavenumber(frequency) ** 2
        spreads = [term.point_spread for term in observation.residual_terms]
        now.errors = [
            errors.with_spectrum(residual, spread, source, self.share, self.resolved)
            for errors, residual, spread in zip(now.errors, now.residuals, spreads, strict=True)
        ]


@dataclass(frozen=True)
class UpdateCurvature:
    """Estimate the misfit's curvature from this number of random `probes`."""

    probes: int

    def __call__(self, now: Round) -> None:
        now.curvatures = measure(now.objective, now.simulated, now.errors, self.probes)


def update_variances(now: Round) -> None:
    """Estimate the prior variances of each anomaly's bumps."""
    state, options, lattice = now.state, now.model.options, now.model.lattice
    found = now.objective.misfit(now.simulated, now.errors, now.guess, ACCURATE)[1]
    now.guess = found.guess
    gradients = {b.name: each for b, each in zip(now.objective.free, found.by, strict=True)}
    curvatures = {each.names[0]: each.values for each in now.curvatures}
    inlier_weights = (now.inlier_weights / now.inlier_weights.quantile(0.25)).clamp(
        max=1
    ) * torch.from_numpy(lattice.inner)
    confounds = variances.Confounds(
        equation_error(now.expected, lattice), inlier_weights, fluid(now.expected, now.guidance)
    )
    smoothing = 1.0 if options.smoothing == "auto" else options.smoothing

    values, priors, shared = dict(state.values), dict(state.variances), dict(state.shared)
    for block in now.anomalies:
        name, sizes = block.name, [bumps.size for bumps in block.layers]
        layers = (each[name].split(sizes) for each in (values, gradients, curvatures))
        evidence = map(variances.Evidence, *layers)
        last = shared.get(name, torch.zeros(len(sizes))).tolist()
        estimates = [
            variances.estimated(
                bumps, block.carrier, each, confounds, was, options.priors.anomaly**2
            )
            for bumps, each, was in zip(block.layers, evidence, last, strict=True)
        ]
        shared[name] = torch.tensor([each[0] for each in estimates])
        priors[name] = torch.cat([each[1] for each in estimates]) / smoothing
        if name in state.variances:  # a narrower prior takes the heights down with it
            old, new = (1 / (curvatures[name] + 1 / v[name]) for v in (state.variances, priors))
            values[name] = values[name] * (new / old).clamp(max=1)
    now.change(values=values, variances=priors, shared=shared)


def update_covariances(now: Round) -> None:
    """Combine the curvature with the priors, by Laplace's approximation."""
    covariances, priors = dict(now.state.covariances), now.priors
    now.groups = [Group(each.names, each.covariance(priors)) for each in now.curvatures]
    for names, matrix in now.groups:
        own = torch.arange(len(matrix)).split([len(priors[name]) for name in names])
        for name, rows in zip(names, own, strict=True):
            covariances[name] = matrix[rows] if matrix.ndim == 1 else matrix[rows][:, rows]
    now.change(covariances=covariances)


@dataclass(frozen=True)
class InFirstRounds:
    """Apply the `updates` only in the first `rounds` of a stage. Their results are then kept."""

    rounds: int
    updates: tuple[Update, ...]

    def __call__(self, now: Round) -> None:
        for update in self.updates if now.state.stage_rounds < self.rounds else ():
            update(now)


def update_unknowns(now: Round) -> None:
    """Change the unknowns by steps of L-BFGS that lower the objective."""
    state, priors = now.state, now.priors
    groups = now.groups or [Group([name], state.covariances[name]) for name in priors]
    del now.simulated  # it is outdated by the first step, and its graph is large
    start, most = (state.values, now.guess), min(_STEPS, now.steps_left)
    now.descent = descended(now.objective, now.errors, start, priors, groups, most, now.on_step)
    fields = torch.stack([torch.from_numpy(each) for each in now.descent.guess.fields])
    now.change(values=state.values | now.descent.values, fields=fields)


def update_placement(now: Round) -> None:
    """Move the guides by the motion that the round has fitted to first order."""
    values = dict(now.state.values)
    if len(step := values.pop("motion")):
        now.change(
            values=values, motion=torch.from_numpy(now.guidance.stepped(step.double().numpy()))
        )


def settle_guides(now: Round) -> None:
    """Drop a later guide's contrast, or a motion, that is within the model's own error."""
    values = now.state.values
    contrasts = now.guidance.beyond_error(coefficients(now.guidance, values))
    motion = replace(now.guidance, motion=now.state.motion.numpy()).settled()
    now.change(values=values | {"contrasts": contrasts}, motion=torch.from_numpy(motion))
