"""A whole network as one autograd operation, for float32 on the CPU.

The points are cut into blocks that stay in a core's cache from the first layer to the last, and
the cores share the blocks. Layer by layer, most of the time goes to moving the stack about.
"""

from functools import lru_cache
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from pifon.methods.pinn.networks import kernels
from pifon.methods.pinn.networks.layers import Rows

_BLOCK = 14_000  # numbers in a block of a layer's output
_MOST_THREADS = 8  # beyond this, a thread has too little to do


@lru_cache(8)
def _plan(rows: Rows, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut the stack's rows into blocks, each of which is a stack itself.

    Give the rows in the order of the blocks, the order that undoes this, and the blocks. A block is
    its first row, the row after its last, and its own `values` and `carried`.
    """
    leading = rows.values - rows.carried
    kinds = 1 + rows.dim + rows.laplacian
    count = -(-(leading + kinds * rows.carried) * width // (2 * _BLOCK)) * 2
    count = min(count, max(leading, rows.carried))
    alone = np.array_split(np.arange(leading), count)
    carried = np.array_split(leading + np.arange(kinds * rows.carried).reshape(kinds, -1), count, 1)
    order, blocks, start = [], [], 0
    for some, more in zip(alone, carried, strict=True):
        order += [some, more.ravel()]
        stop = start + some.size + more.size
        blocks.append([start, stop, some.size + more.shape[1], more.shape[1]])
        start = stop
    return np.concatenate(order), np.argsort(np.concatenate(order)), np.array(blocks)


def _threads(blocks: int) -> int:
    """Use as many threads as PyTorch may, which a launcher sets to the job's share of the cores."""
    allowed = torch.get_num_threads()
    pool = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    threads = min(allowed, pool, _MOST_THREADS, blocks)
    if threads > 1:
        numba.set_num_threads(threads)
        if torch.get_num_threads() != allowed:  # Numba's start overwrites OpenMP's setting
            torch.set_num_threads(allowed)
    return threads


class FusedNet(torch.autograd.Function):
    """`layers.plain_net`, with its backward pass written out. The stack gets no gradient."""

    @staticmethod
    def forward(ctx: Any, stack: Tensor, rows: Rows, *affines: Tensor) -> Tensor:
        """Run the layers on the stacked values and derivatives, in blocks of rows."""
        sizes = [rows.dim, *(affine.shape[0] for affine in affines)]
        order, back, blocks = _plan(rows, sizes[1])
        threads = _threads(len(blocks))
        bounds = np.arange(threads + 1) * len(blocks) // threads
        # PyTorch's arrays start on a cache line, and NumPy's do not.
        flat = torch.cat([affine.T.flatten() for affine in affines])
        saved = stack.new_empty(len(affines) - 1, 2, len(order), sizes[1])
        work = np.array(sizes), flat.numpy(), stack.numpy().take(order, 0), saved.numpy()
        result = np.empty((len(order), sizes[-1]), np.float32)
        if threads > 1:
            kernels.forward_in_threads(bounds, blocks, work, result)
        else:
            kernels.forward(blocks, work, result)
        ctx.kept = order, bounds, blocks, work
        return torch.from_numpy(result.take(back, 0))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        """Give the gradient by each layer's weights. Each thread sums its own blocks."""
        if torch.is_grad_enabled() or not hasattr(ctx, "kept"):
            raise RuntimeError(
                "The built-in network's fast path allows one backward pass for each forward pass, "
                "with neither retain_graph nor create_graph. Compute the losses again for a second "
                "pass, or use the network in float64 or a network of your own."
            )
        order, bounds, blocks, work = ctx.kept
        del ctx.kept  # the saved layers are large, and the loss outlives the step
        (sizes, flat) = work[:2]
        d_result = gradient.numpy().take(order, 0)
        d_flat = np.zeros((len(bounds) - 1, len(flat)), np.float32)
        if len(d_flat) > 1:
            kernels.backward_in_threads(bounds, blocks, work, d_result, d_flat)
        else:
            kernels.backward(blocks, work, d_result, d_flat[0])
        layers = np.split(d_flat.sum(0), np.cumsum((sizes[:-2] + 1) * sizes[1:-1]))
        d_affines = (
            d.reshape(-1, size).T.copy() for d, size in zip(layers, sizes[1:], strict=True)
        )
        return None, None, *map(torch.from_numpy, d_affines)
