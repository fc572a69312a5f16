"""The field of a medium: the equation on the voxels of a body, its solver, and its adjoint."""
