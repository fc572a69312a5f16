"""Blocks of unknowns. Each has a Gaussian prior about zero, and adds to one part of the model."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple, get_args

import torch
from torch import Tensor

from pifon.data.errors import InputError
from pifon.field.linear import tensor
from pifon.methods.solved.noise.errors import Errors

# Each part has a value in every voxel of the body.
Part = Literal[
    "level",  # ln of σ̄ over the typical σ
    "contrast",  # σ over σ̄, less 1
    "permittivity",  # ln of εr over the typical εr, beyond what follows from σ
    "phase",  # rad: what the sequence adds to the transmit field's phase
    "mirror",  # 0 if a B1+ map shows B1+, and 1 if it shows B1−
    "boundary_phase",  # rad: the field's phase on the boundary, less the measured phase
    "boundary_magnitude",  # the same for the magnitude, over its median
    "asymmetry",  # ln |B1+ / B1−| / 2 on the boundary of a body, less its full-wave model's
    "split",  # rad: the same for half the difference of their phases
]
PARTS: tuple[Part, ...] = get_args(Part)
Parts = dict[Part, Tensor]
Values = dict[str, Tensor]  # by the block's name


class Unknowns(ABC):
    """The base class of all blocks. `variances` holds the prior variance of each unknown."""

    name: str
    part: Part
    variances: Tensor

    @abstractmethod
    def effect(self, values: Tensor) -> Tensor:
        """Compute what these values add to the block's part, in each voxel of the body."""


class Block(Unknowns):
    """A few unknowns, each of which adds a pattern to one part of the model of `variant=solved`.

    All such blocks are stepped together, with the whole matrix of their curvature.

    Args:
        name: What the report calls it.
        part: "contrast" (σ over its mean), "level" (ln σ), "permittivity" (ln εr), or "phase"
            (rad, added to the transmit phase or to half the transceive phase).
        patterns: (unknowns, voxels), with the voxels in the order of `array[scan.mask]`.
        spread: The standard deviation of each unknown's prior, whose mean is zero.
    """

    def __init__(self, name: str, part: Part, patterns: Any, spread: float) -> None:
        if part not in PARTS:
            raise InputError(f"The part {part!r} of block {name} is none of: {', '.join(PARTS)}.")
        self.name, self.part, self.patterns = name, part, tensor(patterns)
        self.variances = torch.full([len(self.patterns)], float(spread) ** 2)

    def effect(self, values: Tensor) -> Tensor:
        return values @ self.patterns


class Probes(NamedTuple):
    """Gradients of the misfit for errors that are drawn from C. Each row is one draw."""

    by_unknowns: Tensor
    by_part: Tensor
    errors: list[Errors]  # C of each residual


class LocalBlock(Unknowns):
    """Many unknowns, each of which acts in a small place and is hardly coupled to other blocks."""

    @abstractmethod
    def curvature(self, probes: Probes) -> Tensor:
        """Estimate the misfit's second derivatives, as a diagonal or as a whole matrix."""


def added_up(blocks: Iterable[Unknowns], values: Values, onto: Parts) -> Parts:
    """Add the effect of each block to its part in `onto`, and return the sums as new parts."""
    parts = dict(onto)
    for block in blocks:
        parts[block.part] = parts[block.part] + block.effect(values[block.name])
    return parts
