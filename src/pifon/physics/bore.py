"""How the bore's direction enters the generalized equation."""

import numpy as np


def coupling_matrix(bore: np.ndarray, axes: list[int]) -> np.ndarray:
    """Build the matrix M for which ∇B·M∇ε = ∇B·∇ε + i bore·(∇B × ∇ε).

    For a bore along z this is (∂x − i∂y)B (∂x + i∂y)ε + ∂zB ∂zε. Written with a vector, it also
    holds on an oblique grid, which then needs no resampling.

    Args:
        bore: (3,) the unit vector along the bore, in the grid's axes.
        axes: The axes whose rows and columns of M are returned.
    """
    x, y, z = bore
    twist = np.array([[0, z, -y], [-z, 0, x], [y, -x, 0]])
    return (np.eye(3) + 1j * twist)[np.ix_(axes, axes)]
