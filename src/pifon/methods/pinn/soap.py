"""SOAP (Vyas et al., arXiv:2409.11321): Adam in the eigenbasis of Shampoo's preconditioner.

On matrices this small, the cost of a step is the number of operations and not their size. So
layers of one shape are stacked and stepped together, which `pytorch_optimizer.SOAP` does not do.
The tests hold this class to that one's steps.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pifon.data.errors import InputError

_LONGEST_SIDE = 2048  # of a parameter, since each side gets a square matrix and its eigenvectors
_STATE = ("mean", "power", "left", "right", "left_basis", "right_basis")


class Soap(torch.optim.Optimizer):
    """The SOAP optimiser.

    Its first step only finds the eigenbases. A parameter that is not a matrix is treated as one.
    """

    def __init__(
        self,
        params: Iterable[Tensor],
        lr: float,
        betas: tuple[float, float] = (0.95, 0.99),
        refresh_every: int = 10,
        eps: float = 1e-12,
    ) -> None:
        by_shape = defaultdict(list)
        for parameter in params:
            by_shape[parameter.shape].append(parameter)
            if max(shape := _as_matrix(parameter.shape)) > _LONGEST_SIDE:
                raise InputError(
                    f"A parameter of {shape[0]} × {shape[1]} numbers is too large for the SOAP "
                    f"optimiser, which takes up to {_LONGEST_SIDE} a side. Use optimizer=adamw."
                )
        defaults = {"lr": lr, "betas": tuple(betas), "refresh_every": refresh_every, "eps": eps}
        super().__init__([{"params": group} for group in by_shape.values()], defaults)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                self._step_group(group)
        return loss

    def _step_group(self, group: dict[str, Any]) -> None:
        """Take one step on a group of parameters that all have the same shape."""
        gradients = [torch.zeros_like(p) if p.grad is None else p.grad for p in group["params"]]
        shape = gradients[0].shape
        gradient = torch.stack(gradients).view(-1, *_as_matrix(shape))
        state = self.state[group["params"][0]]
        beta1, beta2 = group["betas"]
        if not state:
            state.update(count=0, mean=torch.zeros_like(gradient), power=torch.zeros_like(gradient))
            for side, factor in (("left", gradient), ("right", gradient.mT)):
                state[side] = (1 - beta2) * factor @ factor.mT
                # A loss that is NaN is reported by the training loop, not by LAPACK.
                state[f"{side}_basis"] = torch.linalg.eigh(state[side].nan_to_num())[1].flip(-1)
            return

        count = state["count"] = state["count"] + 1
        rate = group["lr"] * (1 - beta2**count) ** 0.5 / (1 - beta1**count)
        arrays: list[Any] = [gradient, *(state[name] for name in _STATE)]
        if gradient.is_cpu:  # NumPy works in the same memory, and its calls cost less
            arrays = [array.numpy() for array in arrays]
        with np.errstate(all="ignore"):
            update = _advance(group, *arrays)
        changes = torch.as_tensor(update.reshape(-1, *shape)).unbind()
        for parameter, change in zip(group["params"], changes, strict=True):
            parameter.sub_(change, alpha=rate)
        if count % group["refresh_every"] == 0:
            _refresh_bases(state)


def _as_matrix(shape: torch.Size) -> tuple[int, int]:
    """Give the rows and columns of a parameter. A vector, such as a bias, is one row."""
    return (shape[0], shape[1:].numel()) if len(shape) > 1 else (1, shape.numel())


def _advance(
    group: dict[str, Any],
    gradient: Any,
    mean: Any,
    power: Any,
    left: Any,
    right: Any,
    left_basis: Any,
    right_basis: Any,
) -> Any:
    """Update the running means in place, and give the direction of the step."""

    def blend(running: Any, new: Any, beta: float) -> None:
        running += (1 - beta) * (new - running)

    (beta1, beta2), transposed = group["betas"], gradient.mT + 0  # a copy multiplies faster
    blend(mean, gradient, beta1)
    blend(power, (left_basis.mT @ gradient @ right_basis) ** 2, beta2)
    blend(left, gradient @ transposed, beta2)
    blend(right, transposed @ gradient, beta2)
    rotated = left_basis.mT @ mean @ right_basis / (power**0.5 + group["eps"])
    return left_basis @ rotated @ right_basis.mT


def _refresh_bases(state: dict[str, Any]) -> None:
    """Update each eigenbasis by one power iteration, and reorder the second moments to match."""
    for side, axis in (("left", 1), ("right", 2)):
        basis = state[f"{side}_basis"]
        mapped = state[side] @ basis
        order = (basis * mapped).sum(1).argsort(descending=True)
        state["power"] = state["power"].take_along_dim(order.unsqueeze(3 - axis), axis)
        state[f"{side}_basis"] = torch.linalg.qr(mapped.take_along_dim(order[:, None], 2))[0]
