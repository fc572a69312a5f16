"""The coordinate network behind both the B1+ Net and the EP Net."""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn

from pifon.networks.layers import Rows, sine_layer
from pifon.physics.jet import Jet


class SineNet(nn.Module):
    """Optional Fourier features, `depth` sine layers of `width` units, and a linear output.

    The features are [cos Br, sin Br], with B drawn once from N(0, fourier_scale²).
    """

    def __init__(
        self, dim: int, outputs: int, width: int, depth: int, fourier_scale: float | None
    ) -> None:
        super().__init__()
        sizes = [dim if fourier_scale is None else width] + [width] * depth + [outputs]
        self.layers = nn.ParameterList(
            nn.functional.pad(nn.init.xavier_normal_(torch.empty(after, before)), (0, 1))
            for before, after in pairwise(sizes)
        )
        self.features: Tensor | None
        features = None
        if fourier_scale is not None:
            # cos x = sin(x + π/2), so the features are one more sine layer, with fixed weights.
            frequencies = (fourier_scale * torch.randn(width // 2, dim)).repeat(2, 1)
            shifts = (torch.arange(width) < width // 2) * (math.pi / 2)
            features = torch.column_stack([frequencies, shifts])
        self.register_buffer("features", features)

    def _affines(self) -> list[Tensor]:
        return list(self.layers) if self.features is None else [self.features, *self.layers]

    def forward(self, points: Tensor) -> Tensor:
        """Values (points, outputs) at `points` (points, dim)."""
        *hidden, output = self._affines()
        for affine in hidden:
            points = torch.addmm(affine[:, -1], points, affine[:, :-1].T).sin()
        return torch.addmm(output[:, -1], points, output[:, :-1].T)

    def carry(self, points: Tensor, carried: int, laplacian: bool) -> tuple[Tensor, Jet]:
        """Values at the leading points, and values with derivatives at the last `carried`."""
        count, dim = points.shape
        rows = Rows(count, carried, dim, laplacian)
        slopes = torch.eye(dim).to(points).repeat_interleave(carried, 0)
        stack = torch.cat([points, slopes, points.new_zeros(carried * laplacian, dim)])
        *hidden, output = self._affines()
        for affine in hidden:
            stack = sine_layer(stack, affine, rows)
        value, gradient, curvature = rows.split(stack @ output[:, :-1].T)
        leading, value = (value + output[:, -1]).split([count - carried, carried])
        return leading, Jet(value, gradient, curvature)
