"""The unknowns of a fit, by name. Each starts at zero, and has a Gaussian prior about it."""

import torch
from torch import Tensor

Values = dict[str, Tensor]


def spreads(**blocks: tuple[int, float]) -> Values:
    """The priors' variances, from each block's size and standard deviation."""
    return {name: torch.full([size], spread**2) for name, (size, spread) in blocks.items()}


def joined(values: Values, names: list[str]) -> Tensor:
    return torch.cat([values[name] for name in names])


def split(vector: Tensor, names: list[str], like: Values) -> Values:
    """Views of `vector`."""
    return dict(zip(names, vector.split([len(like[name]) for name in names]), strict=True))
