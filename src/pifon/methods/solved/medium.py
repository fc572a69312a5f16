"""εc(θ): a level, the contrasts of the guides' tissues, and deviations from those.

    σ = σ̄ · (1 + Σ contrast · fraction + Σ region + grown(deviation) + Σ carrier · deviation)

A deviation is a sum of bumps of several sizes, and its carrier says where it acts. All contrast is
relative to σ̄, so that no prior gains by another level. Each compartment has a σ̄ of its own.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from pifon.methods.solved.box import Box, Bumps
from pifon.methods.solved.guidance import Guidance, gate
from pifon.methods.solved.lattice import Lattice
from pifon.methods.solved.linear import Linear
from pifon.methods.solved.options import TUNING
from pifon.methods.solved.unknowns import Layer, Values, prior_variances

# In units of σ̄:
_FLOOR, _KNEE = 0.001, 0.05  # σ stays above the one, and bends toward it within the other
_DRY = 0.1  # below this, εr follows σ no further
_LARGE = 0.15  # of the body: such a tissue has a slow change of its own


class Deviation(NamedTuple):
    """Its unknowns are the heights of each of `bumps`."""

    name: str
    bumps: list[Bumps]
    carrier: Tensor | None = None

    @property
    def layers(self) -> dict[Layer, Bumps]:
        return {Layer(f"{self.name} {size}"): bumps for size, bumps in enumerate(self.bumps)}

    def field(self, values: Values) -> Tensor:
        volumes = [bumps.volume(values[name]) for name, bumps in self.layers.items()]
        return self.bumps[0].box.values(sum(volumes[1:], volumes[0]))


class Properties(NamedTuple):
    conductivity: Tensor  # S/m
    permittivity: Tensor  # relative


class Parts(NamedTuple):
    """What the unknowns add up to in each voxel."""

    level: Tensor  # ln σ̄, over the typical σ
    relative: Tensor  # σ over σ̄
    permittivity: Tensor  # ln εr over the typical εr, beyond what follows σ


def variances_of(guidance: Guidance) -> Values:
    """Of the medium's unknowns, but for the deviations."""
    first, spread = guidance.counts[0], TUNING.contrast_spread
    can_move = any(guide.source != "image" for guide in guidance.guides)
    return prior_variances(
        {
            "level": (len(guidance.members), spread),
            "tissues": (first, spread),
            "contrasts": (sum(guidance.counts) - first, spread),
            "regions": (guidance.regions.shape[0], spread),
            "motion": (6 if can_move else 0, TUNING.motion_spread),
            "permittivity_level": (1, spread),
            "permittivity": (len(guidance.materials), TUNING.permittivity_spread),
        }
    )


def coefficients(guidance: Guidance, values: Values) -> Tensor:
    """Of `Guidance.features`: the first guide's σ/σ̄, kept positive, and the others' contrasts."""
    tissues = 1 + values["tissues"] - values["tissues"] @ guidance.body_shares
    return torch.cat([positive(tissues), values["contrasts"]])


def guided(guidance: Guidance, values: Values) -> Tensor:
    """σ over σ̄, from the guides alone."""
    return 1 + coefficients(guidance, values) @ guidance.features


def deviations_of(box: Box, guidance: Guidance, values: Values, of_eps: bool) -> list[Deviation]:
    """Bumps of all sizes; a gain on what the guides show; and each large tissue's slow change."""
    finest = max(TUNING.bumps[0], box.spacing[np.array(box.shape) > 1].min())
    doublings = max(0, round(np.log2(TUNING.bumps[1] / finest)))
    sizes = [Bumps(box, finest * 2**n) for n in range(1 + doublings)]
    found = [Deviation("conductivity", sizes)]
    if of_eps:
        found.append(Deviation("permittivity", sizes[-3:]))
    if not guidance.guides:
        return found
    relative = guided(guidance, values)
    first = guidance.counts[0]
    structures = [Bumps(box, TUNING.structure), Bumps(box, 2 * TUNING.structure)]
    found.append(Deviation("gain", structures, relative - relative.quantile(_LARGE)))
    if guidance.guides[0].source == "labels" and len(guidance.guides) > 1:
        unlabelled = values["contrasts"] @ guidance.features[first:]
        found.append(Deviation("unlabelled", structures[:1], unlabelled))
    slow = [Bumps(box, TUNING.bumps[1])]
    large = torch.where(guidance.body_shares > _LARGE)[0]
    return found + [Deviation(f"tissue {n}", slow, guidance.fractions[n]) for n in large]


@dataclass(frozen=True, eq=False)
class Medium:
    """For one round of a fit, whose start gives `mixed`, `median` and `slopes`."""

    typical: tuple[float, float]  # σ in S/m and εr, where the fit starts
    guidance: Guidance
    deviations: list[Deviation]
    mixed: Tensor  # see `Guidance.mixed`
    median: float  # of σ over σ̄, which has the typical εr
    slopes: Tensor  # see `Guidance.slopes`

    @property
    def layers(self) -> dict[Layer, Bumps]:
        return {name: bumps for each in self.deviations for name, bumps in each.layers.items()}

    def expected(self, values: Values) -> Tensor:
        """σ over σ̄, from the guides and the regions."""
        regions = self.guidance.regions
        in_regions = Linear.apply(values["regions"], regions.T.dot, regions.dot)
        return guided(self.guidance, values) + values["motion"] @ self.slopes + in_regions

    def parts(self, values: Values) -> Parts:
        relative = self.expected(values)
        guidance = self.guidance
        permittivity = values["permittivity_level"] + values["permittivity"] @ guidance.materials
        for deviation in self.deviations:
            field = deviation.field(values)
            if deviation.name == "permittivity":
                permittivity = permittivity + field
            elif deviation.carrier is None:
                relative = relative + grown(field)
            else:
                relative = relative + deviation.carrier * field
        return Parts(values["level"] @ guidance.members, relative, permittivity)

    def properties(self, parts: Parts, as_seen: bool = False) -> Properties:
        """Currents cross some layers in a voxel in series, so the field sees less than the mean."""
        relative = positive(parts.relative)
        if as_seen:
            relative = relative * torch.exp(-TUNING.mixing * self.mixed)
        following = TUNING.following * ((relative + _DRY) / (self.median + _DRY)).log()
        return Properties(
            self.typical[0] * parts.level.exp() * relative,
            self.typical[1] * (parts.permittivity + following).exp(),
        )


def equation_error(relative: Tensor, lattice: Lattice) -> Tensor:
    """As a deviation of σ over σ̄. The equation is exact to first order in the contrast."""
    contrast = (relative - relative.median()).abs()
    return TUNING.contrast_error * nearby(contrast * contrast.clamp(max=1), lattice)


def fluid(relative: Tensor) -> Tensor:
    """From 0 to 1: how much each voxel's σ is like that of CSF."""
    return gate(relative**2, (TUNING.fluid * relative.median()) ** 2)


def nearby(sizes: Tensor, lattice: Lattice) -> Tensor:
    return sizes.maximum(torch.from_numpy(lattice.pooled(sizes.numpy())))


def positive(relative: Tensor) -> Tensor:
    return _FLOOR + softplus(relative, 1 / _KNEE)


def grown(deviation: Tensor) -> Tensor:
    """Like exp − 1 near zero. It tends to twice the deviation above, and to −1 below."""
    return deviation + (1 + deviation**2).sqrt() - 1
