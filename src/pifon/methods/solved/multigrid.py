"""A V-cycle on PyAMG's hierarchy. PyAMG's own takes three times as long on complex numbers."""

import numpy as np
import pyamg
from numba import njit
from scipy import sparse
from scipy.sparse.linalg import splu

_LARGEST_DIRECT = 1500


@njit(cache=True, fastmath=True, nogil=True)
def _sweep(
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    inverse_diagonal: np.ndarray,
    solution: np.ndarray,
    right: np.ndarray,
    backward: bool,
) -> None:
    """One Gauss-Seidel sweep over a CSR matrix. Unsigned indices spare Numba a check."""
    for count in range(len(right)):
        row = len(right) - 1 - count if backward else count
        residual = right[row]
        for entry in range(starts[row], starts[row + 1]):
            residual -= entries[np.uint32(entry)] * solution[columns[np.uint32(entry)]]
        solution[row] += inverse_diagonal[row] * residual


@njit(cache=True, fastmath=True, nogil=True)
def _multiply(
    starts: np.ndarray, columns: np.ndarray, entries: np.ndarray, vector: np.ndarray
) -> np.ndarray:
    product = np.zeros(len(starts) - 1, vector.dtype)
    for row in range(len(product)):
        total = product[row]
        for entry in range(starts[row], starts[row + 1]):
            total += entries[np.uint32(entry)] * vector[columns[np.uint32(entry)]]
        product[row] = total
    return product


def _parts(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return matrix.indptr, matrix.indices.view(f"u{matrix.indices.itemsize}"), matrix.data


def multiply(matrix: sparse.csr_array, vector: np.ndarray) -> np.ndarray:
    """matrix @ vector. SciPy's complex product is slower."""
    return _multiply(*_parts(matrix), vector)


class Multigrid:
    """An approximate inverse of a diffusion operator, which may be complex."""

    def __init__(self, operator: sparse.csr_array) -> None:
        # The interpolation comes from a real Laplacian with links of the same strength.
        links = abs(operator) - sparse.diags_array(abs(operator.diagonal()))
        diagonal = np.maximum(links.sum(1), abs(operator.diagonal()))
        hierarchy = pyamg.smoothed_aggregation_solver(
            sparse.csr_array(sparse.diags_array(diagonal) - links),
            smooth=("jacobi", {"weighting": "local"}),  # the default draws random numbers
            improve_candidates=None,
            max_coarse=_LARGEST_DIRECT,
        )
        self.levels = []
        for level in hierarchy.levels[:-1]:
            up, down = (sparse.csr_array(m, dtype=np.float32) for m in (level.P, level.R))
            self.levels.append((operator, 1 / operator.diagonal(), down, up))
            operator = down @ operator @ up
        self.coarsest = splu(operator.tocsc())

    def cycle(self, right: np.ndarray, depth: int = 0) -> np.ndarray:
        if depth == len(self.levels):
            return self.coarsest.solve(right)
        operator, inverse_diagonal, down, up = self.levels[depth]
        solution = np.zeros_like(right)
        _sweep(*_parts(operator), inverse_diagonal, solution, right, False)
        residual = right - multiply(operator, solution)
        solution += multiply(up, self.cycle(multiply(down, residual), depth + 1))
        _sweep(*_parts(operator), inverse_diagonal, solution, right, True)
        return solution
