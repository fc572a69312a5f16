"""The stages of a fit. Each repeats its updates until a round leaves the map where it was."""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

import torch

from pifon.methods.solved.fit.updates import (
    InFirstRounds,
    Update,
    UpdateCurvature,
    UpdateSpectra,
    settle_guides,
    update_covariances,
    update_placement,
    update_unknowns,
    update_variances,
    update_weights,
)
from pifon.methods.solved.model.anomalies import anomalies_of
from pifon.methods.solved.model.blocks import Block, Unknowns, Values
from pifon.methods.solved.model.guidance import Guidance
from pifon.methods.solved.model.medium import ANATOMICAL, coefficients, guided
from pifon.methods.solved.model.scan import Model

# The voxels' own errors are alike at every edge, so they bias a tissue more than they do a lesion.
_FOR_TISSUES = UpdateSpectra(share=1.0, resolved=0.4)
_FOR_ANOMALIES = UpdateSpectra(share=0.04, resolved=0.7)
# Outliers and priors are estimated in this many rounds of a stage. The objective is then fixed, and
# the stage can converge. If they were estimated in every round, they and the fit would keep
# changing each other.
_ESTIMATING = 4
_WEIGHTS = InFirstRounds(_ESTIMATING, (update_weights,))
_PRIORS = InFirstRounds(_ESTIMATING, (UpdateCurvature(4), update_variances, update_covariances))
_FOREIGN_PHASES = {"ramp", "receive"}  # only the borders of known tissues tell them from the field


class Stage(NamedTuple):
    """One stage of a fit: which blocks it fits, what each round does, and when it ends."""

    name: str
    # Gives the stage's further blocks, and the names of the model's blocks that it holds.
    plan: Callable[[Model, Guidance, Values], tuple[list[Unknowns], set[str]]]
    updates: tuple[Update, ...]  # of each round, in turn
    tolerance: float  # in standard deviations: the stage ends when a round moves the map by less
    closing: tuple[Update, ...] = ()  # applied once, when the stage ends
    least_rounds: int = 1


def stages_of(guidance: Guidance, tolerance: float) -> list[Stage]:
    """List the stages of a fit.

    The first stage fits the tissues roughly. The second fits them fully, together with the guides'
    place; a scan without guides or regions skips it. The last stage fits the anomalies.
    """
    tissues = _WEIGHTS, _FOR_TISSUES, UpdateCurvature(2), update_covariances, update_unknowns
    anomalies = _WEIGHTS, _FOR_ANOMALIES, _PRIORS, update_unknowns
    placing = Stage("tissues", _placing, (*tissues, update_placement), tolerance, (settle_guides,))
    return [
        Stage("start", _starting, tissues, inf),
        *([placing] if guidance.guides or guidance.outlines else []),
        Stage("anomalies", _with_anomalies, anomalies, tolerance, least_rounds=_ESTIMATING),
    ]


def _starting(model: Model, guidance: Guidance, values: Values) -> tuple[list[Unknowns], set[str]]:
    """Plan the first stage, which holds the ramp and the receive phase and moves no guide.

    The map has no contrast yet, so nothing determines the guides' place or the ramp.
    """
    return [], _FOREIGN_PHASES


def _placing(model: Model, guidance: Guidance, values: Values) -> tuple[list[Unknowns], set[str]]:
    """Plan the stage that fits the tissues and the guides' motion.

    The ramp and the receive phase are fitted only if the guides show anatomy. Without known edges,
    a false ramp would trade against σ̄.
    """
    slopes = torch.zeros(6, model.lattice.size)
    if model.measurement.guides_may_move:
        slopes = guidance.slopes(coefficients(guidance, values))
    patterns = slopes if slopes.any() else slopes[:0]
    motion = Block("motion", "contrast", patterns, model.options.priors.motion)
    return [motion], set() if guided(guidance, values).std() > ANATOMICAL else _FOREIGN_PHASES


def _with_anomalies(
    model: Model, guidance: Guidance, values: Values
) -> tuple[list[Unknowns], set[str]]:
    """Plan the stage that fits the anomalies, while the contrasts and the ramp are held."""
    with_permittivity = model.observation.has_b1_in_every_voxel
    anomalies = anomalies_of(model.box, guidance, values, with_permittivity)
    return [*anomalies], {"tissues", "contrasts", *_FOREIGN_PHASES}
