"""What no residual shows of each compartment's level, since it curves the phase as σ does.

    ω μ0 σ = ∇²φ + 2 ∇ln|B1+| · ∇φ

The last term needs the magnitude, and a slope of φ that is free of any ramp. The first needs slices
whose offsets happen not to follow a parabola, and a phase at the walls that is the compartment's
own: an error there counts by the square of its surface over its volume.
"""

import numpy as np
import torch
from torch import Tensor

from pifon.methods.solved.box import Box, Bumps
from pifon.methods.solved.fit import Fit
from pifon.methods.solved.guidance import gate
from pifon.methods.solved.linear import tensor
from pifon.methods.solved.options import TUNING
from pifon.physics.medium import EPS0, MU0, angular


def ambiguities(fit: Fit, fields: Tensor, anatomy: float) -> dict[str, Tensor]:
    """By cause, the standard deviation in S/m that it gives each voxel.

    `anatomy` is near 1 if the guides show tissues, whose εr is known and whose edges tell a ramp.
    """
    model, options, found = fit.model, fit.options, {}
    scan = model.measurement
    start = model.start
    omega = angular(model.measurement.frequency)
    lattice = model.lattice
    members = fit.guidance.members
    power = fields.abs().square().sum(0)
    products = sum(lattice.gradient(field) * field.conj() for field in fields.numpy())
    slopes = products / lattice.spacing[:, None] / power.numpy()  # of ln B1+

    def mean(values: np.ndarray) -> Tensor:
        return members @ tensor(values) / members.sum(1) @ members

    side = float(lattice.spacing[lattice.active].min())
    steepness = mean(np.linalg.norm(slopes.imag, axis=0))
    # The phase beyond a wall rings into a compartment, however flat its own is.
    at_walls = TUNING.wall_shift * side * steepness.maximum(steepness.mean())
    found["walls"] = at_walls * (mean(~lattice.inner) / side) ** 2
    if not model.observation.has_magnitude:
        is_given = options.permittivity != "auto"
        unknown = 0 if is_given else (1 - anatomy) * TUNING.permittivity_spread
        share = float(np.hypot(TUNING.magnitude_error, unknown))
        found["magnitude"] = share * mean(2 * np.sum(slopes.real * slopes.imag, 0)).abs()
    if start.has_ramp:
        loss_ratio = omega * EPS0 * start.typical[1] / start.typical[0]
        # Half of the last term, so that two standard deviations reach the other reading.
        found["ramp"] = torch.tensor((1 - anatomy) * loss_ratio * start.open_slope**2)
    if scan.slices:
        observation = model.observation
        places = observation.slice_of.unique() * lattice.spacing[observation.slice_axis]
        squares = (places - places.mean()) ** 2
        found["slices"] = 2 * scan.slices.spread / (squares - squares.mean()).norm().clamp(min=1e-9)
    return {cause: each.float() / (omega * MU0) for cause, each in found.items()}


def foreign_part(deviation: Tensor, box: Box, anatomy: float) -> tuple[Tensor, Tensor]:
    """What a receive array's phase has added to a `deviation` of σ over σ̄, and the error left.

    Disease changes a part of a brain. Such a phase raises and lowers σ smoothly throughout.
    """
    bumps = Bumps(box, TUNING.receive_length)
    smooth = bumps.blurred(deviation) / bumps.blurred(torch.ones_like(deviation))
    size = (smooth - smooth.median()).abs().median()
    share = anatomy * gate(size**2, TUNING.slow_change**2)
    # Its mean has gone into the level, and may be as large as the rest.
    return share * smooth, 2 * share * size
