"""A function sampled together with its spatial derivatives."""

from typing import NamedTuple

from torch import Tensor


class Jet(NamedTuple):
    """Value (points, ...), gradient (dim, points, ...) and Laplacian (points, ...).

    The Laplacian is empty where it was not asked for.
    """

    value: Tensor
    gradient: Tensor
    laplacian: Tensor
