"""Errors in each compartment's level that no residual shows, as they curve the phase like σ.

    ω μ0 σ = ∇²φ + 2 ∇ln|B1+| · ∇φ

The last term needs |B1+|, and a slope of φ that is free of any ramp. The term ∇²φ needs slices
whose offsets happen not to follow a parabola. It also needs a phase at the walls that is the
compartment's own: an error there grows with the square of the compartment's ratio of surface to
volume.
"""

import numpy as np
import torch
from torch import Tensor

from pifon.data.measurement import Measurement
from pifon.field.box import Box, Bumps
from pifon.field.linear import tensor
from pifon.methods.solved.fit.rounds import Round
from pifon.methods.solved.model.guidance import gate
from pifon.methods.solved.model.nuisances import SliceOffsets
from pifon.methods.solved.model.start import loss_ratio
from pifon.physics.medium import MU0, angular
from pifon.preprocess.phase.virtual_coil import unevenness

_WALL_SHIFT = 0.15  # voxels, by which ringing displaces the phase at a wall
_RIM = 1.5  # the phase's slope at the rim of a disc, over its mean slope
_MAGNITUDE_ERROR = 0.1  # of what a modelled |B1+| adds to σ, if εr is known
_RECEIVE_LENGTH = 0.012  # m between the bumps over which a receive array's phase is smooth
_UNEVEN_COIL = 0.2  # of σ, for each unit by which the logarithm of a virtual coil varies
_ADAPTIVE = 0.25  # of σ, for an adaptive combination, which has the phase of a single coil
_SLOW_CHANGE = 0.09  # of σ̄: tissue does not stray so far in half of the body


def ambiguities(final: Round, anatomy: float) -> dict[str, Tensor]:
    """Estimate the uncertainty of σ from each cause that the residual cannot show.

    Args:
        final: A round that begins from the finished fit's state.
        anatomy: From 0 to 1. It is near 1 if the guides show tissues, whose εr is known and whose
            edges determine a ramp.

    Returns:
        For each cause, a standard deviation in S/m, as (voxels,) or as one value for all voxels.
    """
    model, members, found = final.model, final.guidance.members, {}
    scan, lattice, observation = model.measurement, model.lattice, model.observation
    fields, priors = final.simulated.fields.detach().numpy(), model.options.priors
    products = sum(lattice.gradient(field) * field.conj() for field in fields)
    slopes = products / lattice.spacing[:, None] / np.sum(np.abs(fields) ** 2, 0)  # of ln B1+

    def mean(values: np.ndarray) -> Tensor:
        """Replace each voxel's value by the mean of its compartment."""
        return members @ tensor(values) / members.sum(1) @ members

    side = float(lattice.spacing[lattice.active].min())
    steepness = mean(np.linalg.norm(slopes.imag, axis=0))
    # The phase beyond a wall rings into a compartment, however flat its own is.
    at_walls = _WALL_SHIFT * side * steepness.maximum(steepness.mean())
    found["walls"] = at_walls * (mean(~lattice.inner) / side) ** 2
    if not observation.has_b1_map:
        is_given = model.options.permittivity != "auto"
        unknown = 0 if is_given else (1 - anatomy) * priors.permittivity
        share = float(np.hypot(_MAGNITUDE_ERROR, unknown))
        found["magnitude"] = share * mean(2 * np.sum(slopes.real * slopes.imag, 0)).abs()
    if observation.ramp is not None:
        # A slab may lie anywhere in the body, where the field is as steep as it is at the rim.
        width = np.ptp(lattice.positions, axis=0).max()
        thinness = max(0.0, 1 - np.ptp(lattice.positions @ scan.grid.bore) / width)
        slope = thinness * _RIM * float(steepness.mean())
        # Half of the last term, so that two standard deviations reach the other reading.
        ratio = loss_ratio(observation.typical, scan.frequency)
        found["ramp"] = torch.tensor((1 - anatomy) * ratio * slope**2)
    for block in observation.blocks:
        if isinstance(block, SliceOffsets):
            places = block.slice_of.unique() * lattice.spacing[block.axis]
            squares = (places - places.mean()) ** 2
            bend = (squares - squares.mean()).norm().clamp(min=1e-9)
            found["slices"] = 2 * block.variances[0].sqrt() / bend
    return {cause: each.float() / (angular(scan.frequency) * MU0) for cause, each in found.items()}


def foreign_part(anomaly: Tensor, box: Box, anatomy: float) -> tuple[Tensor, Tensor]:
    """Estimate what the phase of a receive array has added to an anomaly.

    Disease changes only a part of a brain, while an array's phase raises and lowers σ smoothly
    throughout.

    Args:
        anomaly: (voxels,) the fitted anomaly of σ over σ̄.
        box: The box around the body.
        anatomy: From 0 to 1. It is near 1 for a head whose guides show tissues.

    Returns:
        The added part (voxels,), and the standard deviation of the error that remains once that
        part is removed. Both are over σ̄.
    """
    bumps = Bumps(box, _RECEIVE_LENGTH)
    smooth = bumps.blurred(anomaly) / bumps.blurred(torch.ones_like(anomaly))
    size = (smooth - smooth.median()).abs().median()
    share = anatomy * gate(size**2, _SLOW_CHANGE**2)
    # Its mean has gone into the level, and may be as large as the rest.
    return share * smooth, 2 * share * size


def coil_error(scan: Measurement) -> float:
    """Give the relative error of σ that the unknown magnitude of a receive array's field leaves."""
    if scan.virtual_coil is not None:
        return _UNEVEN_COIL * unevenness(scan)
    return _ADAPTIVE if scan.protocol.get("combination") == "adaptive" else 0.0
