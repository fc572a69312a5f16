"""An EP Net whose values may level off in terraces."""

from copy import deepcopy

import torch
from torch import Tensor, nn

from pifon.methods.pinn.networks.any_net import carry

_STEPS = 16
_STEEPNESS, _HEIGHT = 3.0, 0.6  # of a step with a weight of 1, relative to the outputs' spread


class Terraced(nn.Module):
    """A network with an added layer of steps: u + V [u, tanh(A u + b)] for its output u.

    V is 0 at first. Sines can form a plateau only from many harmonics. With the added layer, a
    smooth wave needs only to be cut at the right levels.
    """

    def __init__(self, net: nn.Module, outputs: Tensor) -> None:
        """Copy `net`, and start the steps at levels drawn from its `outputs` (points, outputs)."""
        super().__init__()
        self.net = deepcopy(net).eval()
        generator = torch.Generator().manual_seed(0)
        self.centre: Tensor
        self.spread: Tensor
        self.register_buffer("centre", outputs.mean(0))
        self.register_buffer("spread", outputs.std(0).norm().clamp(min=0.05))
        levels = (outputs - self.centre) / self.spread
        levels = levels[torch.randint(len(outputs), [_STEPS], generator=generator)]
        slopes = torch.randn(levels.shape, generator=generator).to(levels)
        self.steps = nn.Parameter(torch.column_stack([slopes, -(slopes * levels).sum(1)]))
        self.heights = nn.Parameter(outputs.new_zeros(outputs.shape[1], outputs.shape[1] + _STEPS))

    def forward(self, points: Tensor) -> Tensor:
        output = carry(self.net, points, 0, laplacian=False)[0]
        level = (output - self.centre) / self.spread
        steps = torch.tanh(_STEEPNESS * torch.addmm(self.steps[:, -1], level, self.steps[:, :-1].T))
        return output + _HEIGHT * self.spread * torch.cat([level, steps], 1) @ self.heights.T
