"""One sine layer acting on a value, its gradient and its Laplacian at once.

For z = Wv + b the layer returns

    sin z,    cos z · W∇v,    cos z · W∇²v − sin z · Σ(W∇v)².

All three are stacked as rows of one matrix, so that a layer costs one matrix product. A layer's
parameters are the one matrix `affine` = [W | b], which the optimiser preconditions as a whole.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Rows(NamedTuple):
    """How a stacked matrix is laid out: values, then gradients axis by axis, then Laplacians."""

    values: int  # points with a value
    carried: int  # the number of those points, at the end, that also have derivatives
    dim: int
    laplacian: bool

    def split(self, stack: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Split a stack into views of its values, its gradients and its Laplacians.

        Their shapes are (values, width), (dim, carried, width) and (carried or 0, width).
        """
        value, gradient, laplacian = stack.split_with_sizes(
            [self.values, self.dim * self.carried, self.carried * self.laplacian]
        )
        return value, gradient.view(self.dim, self.carried, stack.shape[1]), laplacian

    def tail(self, value: Tensor) -> Tensor:
        """Select the values of the points that also have derivatives."""
        return value[self.values - self.carried :]


def sine_layer(stack: Tensor, affine: Tensor, rows: Rows) -> Tensor:
    """Apply one sine layer to a stack in plain PyTorch, on any device and in any precision.

    Args:
        stack: (rows, inputs) the values v of the layer's inputs, with their derivatives below.
        affine: (outputs, inputs + 1) the weights W, with the bias b as the last column.
        rows: Which rows of `stack` hold the values, the gradients and the Laplacians.

    Returns:
        (rows, outputs) sin(Wv + b) with its derivatives, in the same layout.
    """
    z, gradient, laplacian = rows.split(stack @ affine[:, :-1].T)
    z = z + affine[:, -1]
    sin, cos = z.sin(), rows.tail(z).cos()
    parts = [sin, (cos * gradient).flatten(0, 1)]
    if rows.laplacian:
        parts.append(cos * laplacian - rows.tail(sin) * gradient.square().sum(0))
    return torch.cat(parts)


def plain_net(stack: Tensor, rows: Rows, *affines: Tensor) -> Tensor:
    """Apply the sine layers, and then the linear output layer without its bias.

    `FusedNet` is tested against this function.
    """
    for affine in affines[:-1]:
        stack = sine_layer(stack, affine, rows)
    return stack @ affines[-1][:, :-1].T
