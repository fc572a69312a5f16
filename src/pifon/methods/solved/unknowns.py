"""The unknowns of the fit, the properties that they stand for, and the prior on them."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from pifon.methods.solved.guidance import Guidance
from pifon.physics.medium import EPS0, angular, conductivity_of

# The two components are log σ, and the part of log εr that does not follow log σ. Water raises
# both, and εr is the less well determined, so it is expected to follow a little.
FOLLOWING = 0.4
_STEP = torch.tensor([[1.0], [0.3]])  # each component's size for a unit step of the optimiser
_SPREAD = torch.tensor([[1.0], [0.3]])  # of the shared values about the median medium, a priori
_RANGE = torch.tensor([[-6.0, 3.0], [0.0, 7.0]])  # of log σ and log εr: keeps the solves sound


class Prior(NamedTuple):
    """How departures are penalised, beside a misfit of half a χ²."""

    rounding: tuple[float, float]  # steps below this are penalised by their square
    stiffness: float  # of the second component against the first
    compression: float  # departures beyond its inverse count linearly in σ, not in log σ
    saturation: float | None = None  # steps beyond this cost little more
    sparsity: float = 0.0  # weight of the departures themselves against that of their steps


# Alone, the map is smooth between many small steps. With guidance, a departure is rare, and is
# either absent or plain: a lesion, not a ripple.
ALONE = Prior(rounding=(1.0, 0.05), stiffness=4.0, compression=1.5)
GUIDED = Prior(rounding=(0.05, 0.05), stiffness=2.0, compression=0.3, saturation=0.2, sparsity=0.3)


class Unknowns(nn.Module):
    """Shared `values`, each voxel's `departure`, and the boundary's `offsets`, as one vector."""

    links: Tensor
    reach: Tensor

    def __init__(
        self,
        guidance: Guidance,
        faces: np.ndarray,
        boundary: int,
        typical: complex,
        frequency: float,
        parts: int,
    ) -> None:
        super().__init__()
        self.prior = GUIDED if guidance.is_given else ALONE
        self.members, self.shares = (
            torch.tensor(guidance.members),
            torch.tensor(guidance.shares).float(),
        )
        self.first, self.second = torch.tensor(faces.T.copy()).long()  # int32 is far slower
        self.sizes = [guidance.values, guidance.members.shape[1], boundary]
        self.parts, self.frequency = parts, frequency
        start = [max(conductivity_of(typical, frequency), 0.01), max(typical.real, 5.0)]
        self.start = torch.tensor(start[:parts]).float().log()[:, None]
        # A value that many voxels share takes smaller steps, to matter as much as any other.
        populations = np.bincount(guidance.members.ravel(), guidance.shares.ravel())
        self.value_step = torch.tensor(populations + 10).float().rsqrt()
        self.vector = nn.Parameter(torch.zeros(parts, sum(self.sizes)))
        self.register_buffer("links", torch.tensor(guidance.links).float())
        self.register_buffer("reach", torch.ones(self.sizes[1]))

    def split(self) -> tuple[Tensor, Tensor, Tensor]:
        values, departure, offsets = self.vector.split(self.sizes, 1)
        return values * self.value_step, departure * _STEP[: self.parts], offsets / 2

    def shared(self, values: Tensor) -> Tensor:
        return sum(
            values.index_select(1, m) * s for m, s in zip(self.members, self.shares, strict=True)
        )  # type: ignore[return-value]

    def properties(self, values: Tensor, departure: Tensor) -> Tensor:
        """(parts, voxels): σ in S/m, and εr."""
        bend = self.prior.compression
        logs = self.shared(values) + self.reach * torch.asinh(bend * departure) / bend
        logs = self.start + torch.cat([logs[:1], logs[1:] + FOLLOWING * logs[:1]])
        return logs.clamp(*_RANGE[: self.parts].split(1, 1)).exp()

    def medium(self, properties: Tensor) -> Tensor:
        """What the equation takes: εc, or σ for a phase."""
        if self.parts == 1:
            return properties[0]
        return torch.complex(properties[1], -properties[0] / (angular(self.frequency) * EPS0))

    def penalty(self, values: Tensor, departure: Tensor, weight: float) -> Tensor:
        prior = self.prior
        steps = departure.index_select(1, self.second) - departure.index_select(1, self.first)
        cost = (self._huber(steps, prior.saturation) * self.links).sum(1, dtype=torch.float64)
        if prior.sparsity and prior.saturation:
            cost = cost + prior.sparsity * self._huber(departure, 0.75 * prior.saturation).sum(1)
        vague = (values / _SPREAD[: self.parts]).square().sum() / 2
        return weight * (cost[0] + prior.stiffness * cost[1:].sum()) + vague

    def value_precision(self) -> np.ndarray:
        """Of the prior on the flattened `values`."""
        return (_SPREAD[: self.parts] ** -2).expand(-1, self.sizes[0]).flatten().numpy()

    def _huber(self, size: Tensor, saturation: float | None) -> Tensor:
        rounding = torch.tensor(self.prior.rounding[: self.parts])[:, None]
        cost = (size.square() + rounding**2).sqrt() - rounding
        return saturation * torch.log1p(cost / saturation) if saturation else cost
