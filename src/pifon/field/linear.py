"""Linear maps of NumPy and SciPy, within PyTorch's gradients."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor


class Linear(torch.autograd.Function):
    """A linear map that PyTorch can differentiate, given as a function and its transpose."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, apply: Callable[..., Any], transposed: Any) -> Tensor:
        ctx.transposed = transposed
        return torch.as_tensor(apply(x.detach().numpy()))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return torch.as_tensor(ctx.transposed(gradient.contiguous().numpy())), None, None


def tensor(array: Any) -> Tensor:
    """Convert an array to a contiguous tensor of float32."""
    return torch.from_numpy(np.ascontiguousarray(array, np.float32))
