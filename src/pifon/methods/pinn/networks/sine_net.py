"""The coordinate network behind both the B1+ Net and the EP Net."""

import math
import sys
from collections.abc import Callable
from functools import cache, lru_cache
from itertools import pairwise

import torch
from torch import Tensor, nn

from pifon.methods.pinn.networks.layers import Rows, plain_net
from pifon.physics.jet import Jet


@cache
def fastest_net() -> Callable[..., Tensor]:
    """Return the compiled pass through a network, or `plain_net` if it fails to compile.

    The compiled pass relies on Numba's internals (`numba.core`), so it is tried once before use.
    """
    try:
        from pifon.methods.pinn.networks.fused import FusedNet

        affines = [torch.ones(32, 2, requires_grad=True), torch.ones(1, 33, requires_grad=True)]
        with torch.enable_grad():
            FusedNet.apply(torch.ones(6, 1), Rows(2, 2, 1, True), *affines).sum().backward()
    except Exception as error:  # Numba and LLVM have many errors of their own
        cause = str(error).splitlines()[0] if str(error) else type(error).__name__
        print(
            f"Note: the networks' kernels do not compile ({cause}). Plain PyTorch layers take "
            "their place, with the same results in about twice the time.",
            file=sys.stderr,
        )
        return plain_net
    return FusedNet.apply


@lru_cache(8)
def _own_derivatives(rows: Rows, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Build the stack's rows for the coordinates' derivatives: unit gradients, zero Laplacians."""
    units = torch.eye(rows.dim + rows.laplacian, rows.dim, dtype=dtype, device=device)
    return units.repeat_interleave(rows.carried, 0)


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

    @torch.no_grad()
    def start_small(self, size: float, stretch: list[float]) -> None:
        """Scale the output by `size`, and each axis's Fourier frequencies by `stretch`."""
        self.layers[-1].mul_(size)
        if self.features is not None:
            self.features[:, :-1] *= torch.tensor(stretch)

    def _affines(self) -> list[Tensor]:
        """List the matrices [W | b] of all layers, beginning with any Fourier features."""
        layers = self.layers.parameters(recurse=False)  # indexing the list is slow
        return [*layers] if self.features is None else [self.features, *layers]

    def forward(self, points: Tensor) -> Tensor:
        """Compute the values (points, outputs) at `points` (points, dim)."""
        *hidden, output = self._affines()
        for affine in hidden:
            points = torch.addmm(affine[:, -1], points, affine[:, :-1].T).sin()
        return torch.addmm(output[:, -1], points, output[:, :-1].T)

    def carry(self, points: Tensor, carried: int, laplacian: bool) -> tuple[Tensor, Jet]:
        """Evaluate the network, and carry its derivatives through the layers for some points.

        Args:
            points: (n, dim). The first points get only a value, and the last get derivatives too.
            carried: The number of those last points.
            laplacian: Whether they get the Laplacian besides the gradient.

        Returns:
            The values (n − carried, outputs) at the first points, and a `Jet` at the last points.
        """
        count, dim = points.shape
        rows = Rows(count, carried, dim, laplacian)
        stack = torch.cat([points, _own_derivatives(rows, points.dtype, points.device)])
        affines = self._affines()
        net = fastest_net() if stack.is_cpu and stack.dtype == torch.float32 else plain_net
        value, gradient, curvature = rows.split(net(stack, rows, *affines))
        bias = affines[-1][:, -1]
        leading, value = (value + bias).split([count - carried, carried])
        return leading, Jet(value, gradient, curvature)
