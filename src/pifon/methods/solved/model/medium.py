"""The medium εc(θ): a level σ̄, the contrasts of the guides' tissues, and anomalies.

    σ = σ̄ · (1 + Σ contrast · fraction + Σ region + anomalies)

An anomaly is what σ has beyond its anatomy. All contrast is relative to σ̄, so that the priors
favour no level over another. Each compartment has its own σ̄.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import softplus

from pifon.field.lattice import Lattice
from pifon.field.linear import Linear
from pifon.methods.solved.model.blocks import Block, LocalBlock, Parts, Probes, Unknowns, Values
from pifon.methods.solved.model.guidance import CONTRAST_ERROR, Guidance, gate
from pifon.methods.solved.options import Priors

LEVEL_ERROR = 0.03  # the equation's relative error in σ, mostly because Bz is not known
FOLLOWING = 0.25  # d ln εr / d ln σ: both rise with a tissue's water
ANATOMICAL = 0.2  # of σ̄: guides whose contrast is larger show tissues
_MIXING = 0.18  # the field sees ln σ lowered by this times the relative variance of σ in a voxel
_FLUID = 3.0  # times the σ of solid tissue: a voxel that conducts this well may be fluid
_SOLID = 0.3  # the quantile of σ that stands for solid tissue, even in a head with much CSF
_CELL = 0.012  # m: the side of the cubes in which a region's curvature is sampled
# In units of σ̄:
_FLOOR, _KNEE = 0.001, 0.05  # the lower limit of σ, and the width of the bend toward that limit
_DRY = 0.1  # below this, εr follows σ no further


class Properties(NamedTuple):
    conductivity: Tensor  # S/m
    permittivity: Tensor  # relative


class Medium(NamedTuple):
    """The rule that turns the model's parts into σ and εr.

    `mixed` and `median` are computed at the start of each round, and are fixed during it.
    """

    typical: tuple[float, float]  # σ in S/m and εr, where the fit starts
    mixed: Tensor  # see `Guidance.mixed`
    median: float  # the median of σ over σ̄. A voxel with this value has the typical εr
    fat: Tensor  # see `Guidance.fat`
    fat_permittivity: float

    def properties(self, parts: Parts, as_seen: bool = False) -> Properties:
        """Compute σ in S/m and εr in each voxel.

        Args:
            parts: The model's parts, each of shape (voxels,).
            as_seen: Whether to give the σ that the field sees. That is less than the voxel's mean,
                since currents cross some layers within a voxel in series.
        """
        relative = positive(1 + parts["contrast"])
        if as_seen:
            relative = relative * torch.exp(-_MIXING * self.mixed)
        lean = 1 - self.fat
        following = FOLLOWING * ((relative + _DRY) / (lean * self.median + _DRY)).log()
        return Properties(
            self.typical[0] * parts["level"].exp() * relative,
            self.typical[1] * lean * (parts["permittivity"] + following).exp()
            + self.fat_permittivity * self.fat,
        )


class Tissues(Block):
    """The contrasts of the first guide's tissues. Each tissue's σ stays positive."""

    def __init__(self, guidance: Guidance, spread: float) -> None:
        super().__init__("tissues", "contrast", guidance.features[: guidance.counts[0]], spread)
        self.shares = guidance.body_shares

    def effect(self, values: Tensor) -> Tensor:
        return _relative(values, self.shares) @ self.patterns


class Regions(LocalBlock):
    """The contrast that each of the user's regions adds to its tissues. There may be hundreds."""

    name, part = "regions", "contrast"

    def __init__(self, shares: sparse.csr_array, lattice: Lattice, spread: float) -> None:
        self.shares, self.lattice = shares, lattice
        self.variances = torch.full([shares.shape[0]], spread**2)

    def effect(self, values: Tensor) -> Tensor:
        return Linear.apply(values, self.shares.T.dot, self.shares.dot)

    def curvature(self, probes: Probes) -> Tensor:
        lattice = self.lattice
        cells = (np.argwhere(lattice.mask) * lattice.spacing // _CELL).astype(int)
        places = np.arange(lattice.size), np.ravel_multi_index(tuple(cells.T), cells.max(0) + 1)
        sums = [self.shares @ sparse.csr_array((each.numpy(), places)) for each in probes.by_part]
        return torch.from_numpy(np.mean([(each * each).sum(1) for each in sums], 0))


def medium_blocks(
    guidance: Guidance, lattice: Lattice, priors: Priors, with_permittivity: bool
) -> list[Unknowns]:
    """List the blocks of the medium's unknowns, except the anomalies."""
    blocks: list[Unknowns] = [
        Block("level", "level", guidance.members, priors.contrast),
        Tissues(guidance, priors.contrast),
        Block("contrasts", "contrast", guidance.features[guidance.counts[0] :], priors.contrast),
        Regions(guidance.regions, lattice, priors.contrast),
    ]
    if with_permittivity:
        everywhere = torch.ones(1, lattice.size)
        blocks.append(Block("permittivity level", "permittivity", everywhere, priors.contrast))
        blocks.append(Block("materials", "permittivity", guidance.materials, priors.permittivity))
    return blocks


def coefficients(guidance: Guidance, values: Values) -> Tensor:
    """Compute the weight of each of the `Guidance.features` in the map.

    For the first guide, these are its tissues' σ over σ̄. For the later guides, they are contrasts.
    """
    return torch.cat([_relative(values["tissues"], guidance.body_shares), values["contrasts"]])


def guided(guidance: Guidance, values: Values) -> Tensor:
    """Compute σ over σ̄ from the guides alone."""
    return 1 + coefficients(guidance, values) @ guidance.features


def _relative(contrasts: Tensor, shares: Tensor) -> Tensor:
    """Turn the tissues' contrasts into positive values of σ over σ̄, whose mean is about 1."""
    return positive(1 + contrasts - contrasts @ shares)


def equation_error(relative: Tensor, lattice: Lattice) -> Tensor:
    """Estimate how large an anomaly the equation's own error can cause in each voxel.

    The equation is exact to first order in the contrast, so its error grows with the contrast
    nearby. `relative` and the result are σ over σ̄, of shape (voxels,).
    """
    contrast = (relative - relative.median()).abs()
    return CONTRAST_ERROR * nearby(contrast * contrast.clamp(max=1), lattice)


def fluid(relative: Tensor, guidance: Guidance) -> Tensor:
    """Rate from 0 to 1 how much each voxel is like CSF. `relative` is σ over σ̄."""
    return gate(relative**2, (_FLUID * guidance.lean(relative).quantile(_SOLID)) ** 2)


def nearby(sizes: Tensor, lattice: Lattice) -> Tensor:
    """Raise each voxel's value to the mean of its neighbourhood, where that mean is larger."""
    return sizes.maximum(torch.from_numpy(lattice.pooled(sizes.numpy())))


def positive(relative: Tensor) -> Tensor:
    """Keep σ over σ̄ positive by a soft floor, which hardly changes values well above zero."""
    return _FLOOR + softplus(relative, 1 / _KNEE)
