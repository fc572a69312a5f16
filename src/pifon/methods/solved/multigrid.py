"""A V-cycle on PyAMG's hierarchy. PyAMG's own takes three times as long on complex numbers."""

import numpy as np
import pyamg
from scipy import sparse
from scipy.sparse.linalg import splu

from pifon.methods.solved.matrices import multiply, sweep

_LARGEST_DIRECT = 1500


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
        sweep(operator, inverse_diagonal, solution, right, False)
        residual = right - multiply(operator, solution)
        solution += multiply(up, self.cycle(multiply(down, residual), depth + 1))
        sweep(operator, inverse_diagonal, solution, right, True)
        return solution
