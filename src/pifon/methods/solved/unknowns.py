"""The unknowns of a fit, by name. Each has a Gaussian prior about zero."""

from typing import Literal, NewType

import torch
from torch import Tensor

Layer = NewType("Layer", str)  # the heights of one size of a `Deviation`'s bumps
Name = (
    Literal[
        # The medium, θ.
        "level",  # ln(σ̄ / typical σ) of each compartment
        "tissues",  # the contrasts of the first guide's tissues
        "contrasts",  # those of what the later guides add
        "regions",
        "motion",  # of the guides, within one round
        "permittivity_level",  # ln(εr / typical εr)
        "permittivity",  # what each of `Guidance.materials` adds to that
        # The scan's nuisances, ν.
        "boundary_phase",
        "boundary_magnitude",
        "common_phase",  # of transmit channels, on the boundary
        "slices",  # their offsets
        "ramp",
        "scale",  # ln of a B1+ map's
        "mirror",  # 0 if that map is of B1+, and 1 if of B1−
    ]
    | Layer
)
Values = dict[Name, Tensor]


def prior_variances(blocks: dict[Name, tuple[int, float]]) -> Values:
    """From each block's size and standard deviation."""
    return {name: torch.full([size], spread**2) for name, (size, spread) in blocks.items()}


def joined(values: Values, names: list[Name]) -> Tensor:
    return torch.cat([values[name] for name in names])


def split(vector: Tensor, names: list[Name], like: Values) -> Values:
    """Views of `vector`."""
    return dict(zip(names, vector.split([len(like[name]) for name in names]), strict=True))
