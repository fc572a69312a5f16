"""Solving a stencil's equation: a geometric multigrid cycle inside conjugate residuals."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pifon.data.compiled import kernel
from pifon.data.errors import ConvergenceError
from pifon.field.lattice import AHEAD, Lattice
from pifon.field.stencil import Stencil, residual, row_sums

_LARGEST_DIRECT = 120  # unknowns
# Of two Jacobi sweeps: the roots of the Chebyshev polynomial that damps the rough errors most.
_DAMPING = np.float32(0.58), np.float32(1.55)
# The boundary is further from a block's centre than from its outer voxel's, by about this ratio.
_BOUNDARY_RATIO = 1.6
_MOST_DIRECTIONS = 8  # that conjugate residuals remember


class Level(NamedTuple):
    """The geometry of one grid of the cycle. Its unknowns are the voxels of `inner`."""

    lattice: Lattice
    inner: np.ndarray
    runs: np.ndarray
    parents: np.ndarray  # the block on the next level; voxels that are not inner have block 0
    sides: np.ndarray  # of a block, in voxels along each axis


def coarsen(lattice: Lattice, inner: np.ndarray) -> list[Level]:
    """Build the levels of the multigrid cycle, from `lattice` down to the coarsest grid.

    Only the shortest sides of a voxel double at each level, so that the voxels become cubes.
    """
    parents = np.zeros(lattice.size, np.uint32)
    runs = lattice.runs(inner)
    if inner.sum() <= _LARGEST_DIRECT:
        return [Level(lattice, inner, runs, parents, np.ones(3, int))]
    voxels = np.argwhere(lattice.mask)[inner]
    voxels -= voxels.min(0)
    extended = voxels.max(0) > 0
    sides = 1 + extended * (lattice.spacing < 1.5 * lattice.spacing[extended].min())
    blocks = voxels // sides + lattice.active  # leaves room for a layer of boundary blocks
    unknown = np.zeros(blocks.max(0) + 1 + lattice.active, bool)
    unknown[tuple(blocks.T)] = True
    coarse = Lattice(ndimage.binary_dilation(unknown), lattice.spacing * sides)
    numbers = np.cumsum(coarse.mask).reshape(unknown.shape) - 1
    parents[inner] = numbers[tuple(blocks.T)]
    return [Level(lattice, inner, runs, parents, sides), *coarsen(coarse, unknown[coarse.mask])]


class Multigrid:
    """An approximate inverse of a stencil, and of its transpose, with zeros on the boundary.

    The coarse levels hold the symmetric part alone. `mass` is the part of the diagonal that no
    face accounts for.
    """

    def __init__(self, levels: list[Level], finest: Stencil, mass: float) -> None:
        self.levels, self.stencils = levels, [finest]
        masses = (mass * levels[0].inner).astype(np.complex64)
        leaks = np.zeros_like(masses)
        for level, coarse in pairwise(levels):
            size, neighbours = coarse.lattice.size, level.lattice.neighbours
            faces, new_leaks = _merge_faces(
                self.stencils[-1], neighbours, level.parents, level.sides, size
            )
            leaks = (new_leaks + _restrict(leaks, level.parents, size)) / _BOUNDARY_RATIO
            masses = _restrict(masses, level.parents, size)
            diagonal = row_sums(faces, faces, coarse.lattice.neighbours) + leaks + masses
            self.stencils.append(Stencil(coarse.runs, diagonal, faces, faces))
        self.inverse_diagonals = [
            _reciprocal(stencil.diagonal, level.inner)
            for stencil, level in zip(self.stencils, levels, strict=True)
        ]
        self.coarsest = np.linalg.inv(_dense(self.stencils[-1], levels[-1]))

    def cycle(self, right: np.ndarray, transposed: bool, depth: int = 0) -> np.ndarray:
        """Approximate the solution of Ax = right by one V-cycle, from the level `depth` down."""
        level, inverse_diagonal = self.levels[depth], self.inverse_diagonals[depth]
        x, rest = np.zeros_like(right), np.zeros_like(right)
        if depth == len(self.levels) - 1:
            x[level.inner] = (self.coarsest.T if transposed else self.coarsest) @ right[level.inner]
            return x
        stencil = self.stencils[depth].transposed() if transposed else self.stencils[depth]
        for damping, remaining in zip(_DAMPING, (right, rest), strict=True):
            _relax(x, remaining, inverse_diagonal, damping)
            residual(stencil, x, right, rest)
        coarse = _restrict(rest, level.parents, self.levels[depth + 1].lattice.size)
        _prolong(x, self.cycle(coarse, transposed, depth + 1), level.parents)
        for damping in _DAMPING[::-1]:
            residual(stencil, x, right, rest)
            _relax(x, rest, inverse_diagonal, damping)
        return x

    def solve(
        self, right: np.ndarray, reduction: float, max_iterations: int, transposed: bool = False
    ) -> np.ndarray:
        """Solve Ax = right on the inner voxels, with x = 0 on the boundary.

        Args:
            right: (voxels,) the right-hand side, as complex64.
            reduction: The factor by which the cycle's estimate of the error must fall.
            max_iterations: The number of iterations after which a `ConvergenceError` is raised.
            transposed: Whether to solve with the transpose of A.
        """
        stencil = self.stencils[0].transposed() if transposed else self.stencils[0]
        error = self.cycle(right, transposed)
        scale = np.abs(error.view(np.float32)).max()
        if scale == 0:
            return error
        if not np.isfinite(scale):
            raise _failure()
        error /= scale  # keeps float32's squares in range
        x, zero, product = np.zeros_like(right), np.zeros_like(right), np.zeros_like(right)
        goal = reduction**2 * np.vdot(error, error).real
        earlier: list[tuple[np.ndarray, np.ndarray, float]] = []
        for _ in range(max_iterations):
            direction = -error
            residual(stencil, error, zero, product)
            effect = self.cycle(product, transposed)
            for old_direction, old_effect, old_size in earlier:
                overlap = -np.vdot(old_effect, effect) / old_size
                _add(direction, overlap, old_direction)
                _add(effect, overlap, old_effect)
            size = np.vdot(effect, effect).real
            if not 0 < size < np.inf:
                break
            step = np.vdot(effect, error) / size
            _add(x, step, direction)
            _add(error, -step, effect)
            if np.vdot(error, error).real <= goal:
                return scale * (x + error)
            earlier = [*earlier, (direction, effect, size)][-_MOST_DIRECTIONS:]
        raise _failure()


def _failure() -> ConvergenceError:
    return ConvergenceError(
        "The solve for the field did not converge, so no result is written. Check the voxel size, "
        "the frequency and the mask, or use variant=generalized."
    )


def _dense(stencil: Stencil, level: Level) -> np.ndarray:
    """Build the stencil's dense matrix among the inner voxels."""
    matrix = np.diag(stencil.diagonal)
    voxels = np.arange(level.lattice.size)
    for axis, following in enumerate(level.lattice.neighbours[:, AHEAD]):
        matrix[voxels, following] -= stencil.ahead[axis]
        matrix[following, voxels] -= stencil.behind[axis]
    return matrix[np.ix_(level.inner, level.inner)]


@kernel
def _merge_faces(
    stencil: Stencil, neighbours: np.ndarray, parents: np.ndarray, sides: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Merge the coefficients of the voxels' faces into those of the next level's blocks.

    Returns:
        The coefficients of the faces between blocks, whose centres are further apart by `sides`,
        and each block's coupling to the boundary.
    """
    faces, leaks = np.zeros((3, size), np.complex64), np.zeros(size, np.complex64)
    for axis in range(3):
        shrinking = np.float32(1 / sides[axis])
        for i, j in enumerate(neighbours[axis, 1]):
            block, following = parents[i], parents[j]
            if block != following:
                face = (stencil.ahead[axis, i] + stencil.behind[axis, i]) * np.float32(0.5)
                if block and following:
                    faces[axis, block] += face * shrinking
                else:
                    leaks[block + following] += face
    return faces, leaks


@kernel
def _reciprocal(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    reciprocal = np.zeros_like(values)
    for i, value in enumerate(values):
        if where[i]:
            reciprocal[i] = value.conjugate() * (np.float32(1) / (value * value.conjugate()).real)
    return reciprocal


@kernel
def _restrict(values: np.ndarray, parents: np.ndarray, size: int) -> np.ndarray:
    """Sum the `values` over each block of the next coarser level."""
    sums = np.zeros(size, values.dtype)
    for i in range(len(values)):
        sums[parents[i]] += values[i]
    return sums


@kernel
def _prolong(x: np.ndarray, coarse: np.ndarray, parents: np.ndarray) -> None:
    """Add each block's `coarse` value to its voxels in `x`, in place."""
    for i in range(len(x)):
        x[i] += coarse[parents[i]]


@kernel
def _relax(
    x: np.ndarray, rest: np.ndarray, inverse_diagonal: np.ndarray, damping: np.float32
) -> None:
    """Apply one damped Jacobi sweep to `x` in place. `rest` is its residual."""
    for i in range(len(x)):
        x[i] += damping * inverse_diagonal[i] * rest[i]


@kernel
def _add(x: np.ndarray, factor: complex, y: np.ndarray) -> None:
    for i in range(len(x)):
        x[i] += factor * y[i]
