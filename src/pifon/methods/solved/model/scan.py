"""The model of a scan: everything that stays the same throughout a fit."""

import torch

from pifon.data.errors import InputError
from pifon.data.measurement import Measurement
from pifon.data.options import imported
from pifon.field.box import Box
from pifon.field.forward import ForwardModel
from pifon.field.lattice import Lattice
from pifon.methods.solved.model.blocks import PARTS, Block, Parts, Unknowns
from pifon.methods.solved.model.channels import Channels
from pifon.methods.solved.model.guidance import Guidance
from pifon.methods.solved.model.in_body import InBody
from pifon.methods.solved.model.medium import medium_blocks
from pifon.methods.solved.model.observation import Observation
from pifon.methods.solved.model.one_channel import OneChannel
from pifon.methods.solved.options import SolvedOptions

# The names of the blocks that only some stages have.
_LATER_BLOCKS = ["motion", "plain", "permittivity", "gain", "unlabelled"]


class Model:
    """The scan with its voxels, its data terms, its solver and the user's own blocks."""

    def __init__(self, measurement: Measurement, options: SolvedOptions) -> None:
        self.measurement, self.options = measurement, options
        self.lattice = Lattice.of(measurement)
        self.box = Box(self.lattice)
        self.is_body = options.is_body(measurement)
        kind = Channels if measurement.has_channels else InBody if self.is_body else OneChannel
        self.observation: Observation = kind(measurement, self.box, options)
        self.users_blocks = [self._users_block(target) for target in options.blocks]
        self.forward = ForwardModel(self.lattice, [], options.solver_iterations)
        self.no_parts: Parts = dict.fromkeys(PARTS, torch.zeros(self.lattice.size))

    def blocks(self, guidance: Guidance) -> list[Unknowns]:
        """List the unknowns that every stage has, whether it fits them or holds them."""
        has_b1_map = self.observation.has_b1_map
        of_medium = medium_blocks(guidance, self.lattice, self.options.priors, has_b1_map)
        blocks = [*of_medium, *self.observation.blocks, *self.users_blocks]
        names = [block.name for block in blocks] + _LATER_BLOCKS
        for block in self.users_blocks:
            if names.count(block.name) > 1 or block.name.startswith("tissue "):
                raise InputError(f"Another block is named {block.name}. Choose another name.")
        return blocks

    def _users_block(self, target: str) -> Block:
        """Import, build and check the block that `variant.blocks` names as module:Class."""
        kind = imported(target, "variant.blocks")
        if not (isinstance(kind, type) and issubclass(kind, Block)):
            raise InputError(f"variant.blocks={target} is not a subclass of pifon.Block.")
        block: Block = kind(self.measurement)  # type: ignore[call-arg, arg-type]
        if block.patterns.shape[1:] != (self.lattice.size,) or not block.patterns.isfinite().all():
            raise InputError(
                f"The patterns of {target} must be finite and have the shape (unknowns, "
                f"{self.lattice.size}), for the voxels of scan.mask. Their shape is "
                f"{tuple(block.patterns.shape)}."
            )
        return block
