"""εc(θ): a level, the contrasts of the guides' tissues, and anomalies from those.

    σ = σ̄ · (1 + Σ contrast · fraction + Σ region + anomalies)

All contrast is relative to σ̄, so that no prior gains by another level. Each compartment has a σ̄
of its own.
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

LEVEL_ERROR = 0.03  # of σ: the equation's, mostly for lack of Bz
FOLLOWING = 0.25  # d ln εr / d ln σ: both rise with a tissue's water
ANATOMICAL = 0.2  # of σ̄: guides whose contrast is larger show tissues
_MIXING = 0.18  # of the relative variance of σ in a voxel, by which the field sees less
_FLUID = 3.0  # times the σ of solid tissue: so good a conductor may flow
_SOLID = 0.3  # the quantile of σ that stands for it, even in a head with wide spaces of CSF
_CELL = 0.012  # m: the side of the cubes in which a region's curvature is sampled
# In units of σ̄:
_FLOOR, _KNEE = 0.001, 0.05  # σ stays above the one, and bends toward it within the other
_DRY = 0.1  # below this, εr follows σ no further


class Properties(NamedTuple):
    conductivity: Tensor  # S/m
    permittivity: Tensor  # relative


class Medium(NamedTuple):
    """Turns the parts into properties. The start of each round gives `mixed` and `median`."""

    typical: tuple[float, float]  # σ in S/m and εr, where the fit starts
    mixed: Tensor  # see `Guidance.mixed`
    median: float  # of σ over σ̄, which has the typical εr
    fat: Tensor  # see `Guidance.fat`
    fat_permittivity: float

    def properties(self, parts: Parts, as_seen: bool = False) -> Properties:
        """Currents cross some layers in a voxel in series, so the field sees less than the mean."""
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
    """What each of the user's outlines adds to its tissues. There may be hundreds."""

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
    """List the medium's unknowns, but for the anomalies."""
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
    """Those of `Guidance.features`: the first guide's σ over σ̄, and the others' contrasts."""
    return torch.cat([_relative(values["tissues"], guidance.body_shares), values["contrasts"]])


def guided(guidance: Guidance, values: Values) -> Tensor:
    """Compute σ over σ̄ from the guides alone."""
    return 1 + coefficients(guidance, values) @ guidance.features


def _relative(contrasts: Tensor, shares: Tensor) -> Tensor:
    return positive(1 + contrasts - contrasts @ shares)


def equation_error(relative: Tensor, lattice: Lattice) -> Tensor:
    """As an anomaly of σ over σ̄. The equation is exact to first order in the contrast."""
    contrast = (relative - relative.median()).abs()
    return CONTRAST_ERROR * nearby(contrast * contrast.clamp(max=1), lattice)


def fluid(relative: Tensor, guidance: Guidance) -> Tensor:
    """From 0 to 1: how much each voxel's σ is like that of CSF."""
    return gate(relative**2, (_FLUID * guidance.lean(relative).quantile(_SOLID)) ** 2)


def nearby(sizes: Tensor, lattice: Lattice) -> Tensor:
    return sizes.maximum(torch.from_numpy(lattice.pooled(sizes.numpy())))


def positive(relative: Tensor) -> Tensor:
    return _FLOOR + softplus(relative, 1 / _KNEE)
