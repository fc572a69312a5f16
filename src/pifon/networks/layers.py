"""One sine layer acting on a value, its gradient and its Laplacian at once.

For z = Wv + b the layer returns

    sin z,    cos z · W∇v,    cos z · W∇²v − sin z · Σ(W∇v)².

All three are stacked as rows of one matrix, so that a layer costs one matrix product. A layer's
parameters are the one matrix `affine` = [W | b], which the optimiser preconditions as a whole.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from pifon.networks import kernels


class Rows(NamedTuple):
    """How a stacked matrix is laid out: values, then gradients axis by axis, then Laplacians."""

    values: int  # points with a value
    carried: int  # the last so many of them also have derivatives
    dim: int
    laplacian: bool

    def split(self, stack: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Views of shape (values, width), (dim, carried, width) and (carried or 0, width)."""
        value, gradient, laplacian = stack.split_with_sizes(
            [self.values, self.dim * self.carried, self.carried * self.laplacian]
        )
        return value, gradient.view(self.dim, self.carried, stack.shape[1]), laplacian

    def tail(self, value: Tensor) -> Tensor:
        """The values of the points that have derivatives."""
        return value[self.values - self.carried :]


def plain_sine_layer(stack: Tensor, affine: Tensor, rows: Rows) -> Tensor:
    """The layer as the formula reads. `sine_layer` is tested against it."""
    z, gradient, laplacian = rows.split(stack @ affine[:, :-1].T)
    z = z + affine[:, -1]
    sin, cos = z.sin(), rows.tail(z).cos()
    parts = [sin, (cos * gradient).flatten(0, 1)]
    if rows.laplacian:
        parts.append(cos * laplacian - rows.tail(sin) * gradient.square().sum(0))
    return torch.cat(parts)


class _FusedSineLayer(torch.autograd.Function):
    """`plain_sine_layer` for float32 on the CPU, with its backward pass written out."""

    @staticmethod
    def forward(ctx: Any, stack: Tensor, affine: Tensor, rows: Rows) -> Tensor:
        weight, bias = affine.detach()[:, :-1], affine.detach().numpy()[:, -1].copy()
        linear = stack @ weight.T
        out = torch.empty_like(linear)
        kernels.forward(linear.numpy(), bias, out.numpy(), *rows[:3])
        ctx.save_for_backward(stack, weight, linear, out)
        ctx.rows = rows
        return out

    @staticmethod
    def backward(ctx: Any, d_out: Tensor) -> tuple[Tensor | None, Tensor, None]:
        stack, weight, linear, out = ctx.saved_tensors
        d_linear, d_bias = torch.empty_like(linear), linear.new_zeros(len(weight))
        arrays = (linear, out.detach(), d_out.contiguous(), d_linear, d_bias)
        kernels.backward(*(array.numpy() for array in arrays), *ctx.rows[:3])
        d_stack = d_linear @ weight if ctx.needs_input_grad[0] else None
        return d_stack, torch.column_stack([d_linear.T @ stack, d_bias]), None


def sine_layer(stack: Tensor, affine: Tensor, rows: Rows) -> Tensor:
    """Map stacked (value, gradient, Laplacian) rows through sin(Wv + b), on any device."""
    if stack.is_cpu and stack.dtype == torch.float32:
        return _FusedSineLayer.apply(stack, affine, rows)
    return plain_sine_layer(stack, affine, rows)
