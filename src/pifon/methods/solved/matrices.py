"""The sparse operations on which a fit spends its time, compiled."""

import numpy as np
from numba import njit
from scipy import sparse

Parts = tuple[np.ndarray, np.ndarray, np.ndarray]  # of a CSR matrix: starts, columns, entries
_kernel = njit(cache=True, fastmath=True, nogil=True)


def _parts(matrix: sparse.csr_array) -> Parts:
    """Unsigned indices spare Numba a check for negative ones."""
    starts, columns = (a.view(f"u{a.itemsize}") for a in (matrix.indptr, matrix.indices))
    return starts, columns, matrix.data


@_kernel
def _multiply(matrix: Parts, vector: np.ndarray) -> np.ndarray:
    starts, columns, entries = matrix
    product = np.zeros(len(starts) - 1, vector.dtype)
    for row in range(len(product)):
        total = product[row]
        for entry in range(starts[row], starts[row + 1]):
            total += entries[np.uint32(entry)] * vector[columns[np.uint32(entry)]]
        product[row] = total
    return product


def multiply(matrix: sparse.csr_array, vector: np.ndarray) -> np.ndarray:
    """matrix @ vector. SciPy's complex product is slower."""
    return _multiply(_parts(matrix), vector)


@_kernel
def _sweep(
    matrix: Parts, inverse_diagonal: np.ndarray, guess: np.ndarray, right: np.ndarray, back: bool
) -> None:
    starts, columns, entries = matrix
    for count in range(len(right)):
        row = len(right) - 1 - count if back else count
        residual = right[row]
        for entry in range(starts[row], starts[row + 1]):
            residual -= entries[np.uint32(entry)] * guess[columns[np.uint32(entry)]]
        guess[row] += inverse_diagonal[row] * residual


def sweep(
    matrix: sparse.csr_array,
    inverse_diagonal: np.ndarray,
    guess: np.ndarray,
    right: np.ndarray,
    backward: bool,
) -> None:
    """Improve `guess` by one Gauss-Seidel sweep."""
    _sweep(_parts(matrix), inverse_diagonal, guess, right, backward)


class Assembly:
    """d ↦ leftᵀ diag(d) right, at the entries that `pattern` has.

    The entries are linear in d, so one sparse product gives them all.
    """

    def __init__(
        self, left: sparse.csr_array, right: sparse.csr_array, pattern: sparse.sparray
    ) -> None:
        left, right, pattern = left.T.tocsr(), right.T.tocsr(), pattern.tocsr().sorted_indices()
        self.indices, self.shape = (pattern.indices, pattern.indptr), pattern.shape
        pairs = np.stack(pattern.tocoo().coords)
        self.diagonal = np.flatnonzero(pairs[0] == pairs[1])
        chunks = np.array_split(pairs, 1 + pattern.nnz // 50_000, 1)  # to bound the memory
        self.weights = sparse.vstack([(left[i] * right[j]).copy() for i, j in chunks], "csr")

    def __call__(self, diagonal: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((multiply(self.weights, diagonal), *self.indices), self.shape)
