"""A complex seven-point operator on a lattice, applied without a matrix."""

from typing import NamedTuple

import numpy as np

from pifon.data.compiled import kernel


class Stencil(NamedTuple):
    """A seven-point operator A, which acts on the voxels of `runs`.

        (Ax)ᵢ = diagonalᵢ xᵢ − Σ ahead[a, i] xⱼ − Σ behind[a, k] xₖ

    Along each axis a, j is the voxel ahead of i and k the one behind it. So `ahead` and `behind`
    both belong to the face ahead of a voxel, and exchanging them transposes the operator.
    """

    runs: np.ndarray  # see `Lattice.runs`
    diagonal: np.ndarray  # (voxels,)
    ahead: np.ndarray  # (3, voxels)
    behind: np.ndarray  # (3, voxels)

    def transposed(self) -> "Stencil":
        """Return the transposed operator, without a complex conjugate."""
        return Stencil(self.runs, self.diagonal, self.behind, self.ahead)


@kernel
def residual(stencil: Stencil, x: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """Write right − Ax into `out` on the runs. The other voxels of `out` are left as they are."""
    runs, diagonal, ahead, behind = stencil
    for run in range(len(runs)):
        length, i = runs[run, 0], runs[run, 1]  # unpacking the row would be slower
        x0, x1, y0, y1 = runs[run, 2], runs[run, 3], runs[run, 4], runs[run, 5]
        z0, z1 = runs[run, 6], runs[run, 7]
        for n in range(length):
            out[i + n] = (
                right[i + n]
                - diagonal[i + n] * x[i + n]
                + (ahead[0, i + n] * x[x1 + n] + behind[0, x0 + n] * x[x0 + n])
                + (ahead[1, i + n] * x[y1 + n] + behind[1, y0 + n] * x[y0 + n])
                + (ahead[2, i + n] * x[z1 + n] + behind[2, z0 + n] * x[z0 + n])
            )


@kernel
def row_sums(ahead: np.ndarray, behind: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Compute the diagonal for which the stencil maps a constant to zero."""
    sums = ahead[0] + ahead[1] + ahead[2]
    for axis in range(3):
        for i, k in enumerate(neighbours[axis, 0]):
            if k != i:
                sums[i] += behind[axis, k]
    return sums
