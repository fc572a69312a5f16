"""What σ or εr has beyond its guides, as sums of Gaussian bumps of several sizes."""

import numpy as np
import torch
from torch import Tensor

from pifon.field.box import Box, Bumps
from pifon.methods.solved.model.blocks import LocalBlock, Part, Probes, Values
from pifon.methods.solved.model.guidance import Guidance
from pifon.methods.solved.model.medium import guided

OVERLAP = 5.0  # so many bumps share what the data say of one place
_SPACINGS = 0.002, 0.032  # m: the least and the greatest between bumps
_STRUCTURE = 0.008  # m between the bumps which scale what the guides show
_IN_FAT = 0.2  # of an anomaly's size elsewhere, since fat hardly conducts
_LARGE = 0.15  # of the body: such a tissue has a slow change of its own


class Anomaly(LocalBlock):
    """The unknowns are the heights of each layer of bumps. The `carrier` says where they act."""

    def __init__(self, name: str, part: Part, layers: list[Bumps], carrier: Tensor) -> None:
        self.name, self.part, self.layers, self.carrier = name, part, layers, carrier
        self.variances = torch.zeros(sum(bumps.size for bumps in layers))  # the data widen them

    def by_layer(self, values: Tensor) -> list[tuple[Bumps, Tensor]]:
        heights = values.split([bumps.size for bumps in self.layers])
        return list(zip(self.layers, heights, strict=True))

    def field(self, values: Tensor) -> Tensor:
        volumes = [bumps.volume(heights) for bumps, heights in self.by_layer(values)]
        return self.layers[0].box.values(sum(volumes[1:], volumes[0]))

    def effect(self, values: Tensor) -> Tensor:
        return self.carrier * self.field(values)

    def slope(self, values: Tensor) -> Tensor:
        """Differentiate the effect by the field of the bumps."""
        return self.carrier

    def curvature(self, probes: Probes) -> Tensor:
        layers = self.by_layer(probes.by_unknowns.square().mean(0))
        return OVERLAP * torch.cat([bumps.pooled(squares) for bumps, squares in layers])

    def variance(self, values: Tensor, of_heights: Tensor) -> Tensor:
        """Compute the effect's variance in each voxel, from those of independent heights."""
        layers = self.by_layer(of_heights)
        return self.slope(values) ** 2 * sum(bumps.variances(each) for bumps, each in layers)


class PlainAnomaly(Anomaly):
    """It grows like exp − 1 near zero, tends to twice its bumps above, and takes at most σ̄ away."""

    def effect(self, values: Tensor) -> Tensor:
        field = self.field(values)
        return self.carrier * (field + (1 + field**2).sqrt() - 1)

    def slope(self, values: Tensor) -> Tensor:
        field = self.field(values)
        return self.carrier * (1 + field / (1 + field**2).sqrt())


def anomalies_of(
    box: Box, guidance: Guidance, values: Values, with_permittivity: bool
) -> list[Anomaly]:
    """Bumps of all sizes; a gain on what the guides show; and each large tissue's slow change."""
    finest = max(_SPACINGS[0], box.spacing[np.array(box.shape) > 1].min())
    doublings = max(0, round(np.log2(_SPACINGS[1] / finest)))
    sizes = [Bumps(box, finest * 2**n) for n in range(1 + doublings)]
    everywhere = 1 - (1 - _IN_FAT) * guidance.fat
    found: list[Anomaly] = [PlainAnomaly("plain", "contrast", sizes, everywhere)]
    if with_permittivity:
        found.append(Anomaly("permittivity", "permittivity", sizes[-3:], everywhere))
    if not guidance.guides:
        return found
    relative = guided(guidance, values)
    structures = [Bumps(box, _STRUCTURE), Bumps(box, 2 * _STRUCTURE)]
    found.append(Anomaly("gain", "contrast", structures, relative - relative.quantile(_LARGE)))
    if guidance.guides[0].source == "labels" and len(guidance.guides) > 1:
        unlabelled = values["contrasts"] @ guidance.features[guidance.counts[0] :]
        found.append(Anomaly("unlabelled", "contrast", structures[:1], unlabelled))
    slow = [Bumps(box, _SPACINGS[1])]
    for n in torch.where(guidance.body_shares > _LARGE)[0].tolist():
        found.append(Anomaly(f"tissue {n}", "contrast", slow, guidance.fractions[n]))
    return found
