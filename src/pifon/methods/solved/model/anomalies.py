"""Anomalies: what σ or εr has beyond its anatomy, as sums of Gaussian bumps of several sizes."""

import numpy as np
import torch
from torch import Tensor

from pifon.field.box import Box, Bumps
from pifon.methods.solved.model.blocks import LocalBlock, Part, Probes, Values
from pifon.methods.solved.model.guidance import Guidance
from pifon.methods.solved.model.medium import guided

OVERLAP = 5.0  # the number of bumps that share the data's information about one place
_SPACINGS = 0.002, 0.032  # m: the least and the greatest between bumps
_STRUCTURE = 0.008  # m between the bumps which scale what the guides show
_IN_FAT = 0.2  # of an anomaly's size elsewhere, since fat hardly conducts
_LARGE = 0.15  # of the body: a larger tissue gets a slowly varying anomaly of its own


class Anomaly(LocalBlock):
    """A sum of layers of bumps, whose heights are the unknowns.

    The sum is multiplied by the `carrier`, which says how strongly it acts in each voxel.
    """

    def __init__(self, name: str, part: Part, layers: list[Bumps], carrier: Tensor) -> None:
        self.name, self.part, self.layers, self.carrier = name, part, layers, carrier
        self.variances = torch.zeros(sum(bumps.size for bumps in layers))  # estimated later

    def by_layer(self, values: Tensor) -> list[tuple[Bumps, Tensor]]:
        """Split the `values`, one for each bump, and pair each piece with its layer."""
        heights = values.split([bumps.size for bumps in self.layers])
        return list(zip(self.layers, heights, strict=True))

    def field(self, values: Tensor) -> Tensor:
        """Add up the bumps with these heights, in each voxel of the body."""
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
    """The anomaly of σ that may lie anywhere, such as a lesion that no image shows.

    Its effect is nonlinear in the sum f of its bumps. The effect is about exp(f) − 1 near zero,
    tends to 2f for large f, and lowers σ by at most σ̄.
    """

    def effect(self, values: Tensor) -> Tensor:
        field = self.field(values)
        return self.carrier * (field + (1 + field**2).sqrt() - 1)

    def slope(self, values: Tensor) -> Tensor:
        field = self.field(values)
        return self.carrier * (1 + field / (1 + field**2).sqrt())


def anomalies_of(
    box: Box, guidance: Guidance, values: Values, with_permittivity: bool
) -> list[Anomaly]:
    """List the anomalies that the fit may use.

    The plain anomaly has bumps of all sizes. With guides, there is also a gain on the guides'
    contrast, a gain on what the images add to the labels, and a slow change of each large tissue.

    Args:
        box: The box around the body.
        guidance: The guides' tissues.
        values: The unknowns so far, which give the guides' contrasts.
        with_permittivity: Whether εr gets an anomaly of its own.
    """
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
