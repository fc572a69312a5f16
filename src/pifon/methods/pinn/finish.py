"""What solved fields add to the trained networks: a check of the edges, and a further descent."""

from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from pifon.data.errors import PifonError
from pifon.data.measurement import Measurement
from pifon.data.progress import progress_bar
from pifon.data.remarks import Remark
from pifon.methods.pinn.descent import descend
from pifon.methods.pinn.edges import sharpened
from pifon.methods.pinn.misfit import SolvedMisfit
from pifon.methods.pinn.networks.terraced import Terraced
from pifon.methods.pinn.outputs import Outputs
from pifon.methods.pinn.recipe import Network, Schedule
from pifon.methods.pinn.scales import Scales
from pifon.physics.medium import vacuum_wavenumber
from pifon.preprocess.estimates.acquired import coarsened, coarseness

MOST_VOXELS = 40_000  # in a larger body, the fields are solved on blocks of voxels
_EDGES, _FINISH = Remark("edges", "Edges"), Remark("finish", "Finish")
_UNCHECKED = "narrow edges were sharpened fully, without a check against the data"


class Finish(NamedTuple):
    """The changes that are made to the trained EP Net's map: sharper edges, and a further fit."""

    sharpness: float = 1.0  # how far the EP Net's edges are sharpened, from 0 to 1
    net: Terraced | None = None  # the EP Net after the descent
    share: float = 0.0  # the share of `net` in the final map

    def stored(self) -> dict[str, Any]:
        """Convert the finish into plain values and tensors, for a checkpoint."""
        return self._asdict() | {"net": self.net and self.net.state_dict()}

    @classmethod
    def restored(cls, stored: dict[str, Any], like: nn.Module) -> "Finish":
        """Rebuild a finish from the result of `stored`. `like` is the EP Net it was made from."""
        if not stored.get("net"):
            return cls(**stored)
        net = Terraced(like, torch.zeros(2, 2))
        net.load_state_dict(stored["net"])
        return cls(stored["sharpness"], net, stored["share"])


class Trained(Protocol):
    """The parts of a `PifonModule` that are needed to finish and to sample its networks."""

    network: Network
    schedule: Schedule
    scales: Scales
    outputs: Outputs
    b1_net: nn.Module
    ep_net: nn.Module
    finish: Finish

    @property
    def has_own_physics(self) -> bool: ...


def finished_medium(module: Trained, points: Tensor, finish: Finish) -> Tensor:
    """Give the scaled properties (points, outputs) at scaled `points`, with a `finish` applied."""
    outputs = module.outputs
    smooth = partial(outputs.medium, module.ep_net)
    if module.network.sharpen and finish.sharpness:
        jet = outputs.bounded_jet(outputs.unbounded_jet(module.ep_net, points))
        sharp = sharpened(smooth, jet, points, module.scales.widest_edge)
        medium = torch.lerp(jet.value, sharp, finish.sharpness)
    else:
        medium = smooth(points)
    if finish.net is None:
        return medium
    return torch.lerp(medium, outputs.medium(finish.net.to(points), points), finish.share)


@torch.no_grad()
def finished(module: Trained, scan: Measurement) -> tuple[Finish, tuple[tuple[str, str], ...]]:
    """Check the edges and refit the EP Net through solved fields, as far as the scan allows.

    Args:
        module: The trained networks.
        scan: The measurement, with axes x, y, z (see `Measurement.in_xyz`).

    Returns:
        The finish, and the findings that describe it to the user, as pairs of title and text.
    """
    # The descent needs B1+ itself in each voxel, and would overrule the user's own physics.
    is_exact = not scan.transceive and scan.original("magnitude") is None
    descends = is_exact and not module.has_own_physics
    steps = round(module.schedule.finishing * module.schedule.steps) if descends else 0
    finish = Finish()
    findings = {_EDGES: _UNCHECKED} if module.network.sharpen else {}
    if not (steps or module.network.sharpen):
        return finish, ()
    try:
        body = _Body(module, scan)
        if module.network.sharpen:
            finish = Finish(body.misfit.sharpness(body.eps_c(Finish(0.0)), body.eps_c(finish)))
            findings[_EDGES] = (
                f"narrow edges were sharpened by {finish.sharpness:.0%}, as the data support"
            )
        if steps:
            finish = body.descended(finish, steps)
            findings[_FINISH] = (
                f"{finish.share:.0%} of the map comes from a final fit with a simulated field, and "
                "the rest from the networks"
            )
    except PifonError:  # a thin slab, or many wavelengths with no loss
        if steps:
            findings[_FINISH] = "it was left out, since no field can be simulated for this scan"
    return finish, tuple(findings.items())


class _Body:
    """The networks on the voxels where the fields are solved."""

    def __init__(self, module: Trained, scan: Measurement) -> None:
        coarse = coarsened(scan, coarseness(scan, MOST_VOXELS))
        corner = np.linalg.solve(scan.grid.affine, coarse.grid.affine)[:3, 3] * scan.grid.spacing
        positions = (np.argwhere(coarse.mask) * coarse.grid.spacing + corner)[:, scan.grid.active]
        self.module = module
        self.k0_squared = vacuum_wavenumber(scan.frequency) ** 2
        self.points = torch.from_numpy(module.scales.points(positions)).to(module.outputs.offset)
        field = torch.view_as_complex(module.outputs.signal(module.b1_net, self.points))
        typical = complex(self.eps_c(Finish(0.0)).mean())
        self.misfit = SolvedMisfit(coarse, module.scales.signal * field.cpu().numpy(), typical)

    def _complex(self, properties: Tensor) -> Tensor:
        """Convert the scaled properties (voxels, 2) into εc = εr − iσ/(ωε0) (voxels,)."""
        permittivity, loss = self.module.scales.permittivity * properties.float().cpu().T
        return torch.complex(permittivity, -loss)

    def eps_c(self, finish: Finish) -> Tensor:
        """Evaluate εc (voxels,) with a `finish` applied."""
        return self._complex(finished_medium(self.module, self.points, finish))

    def descended(self, finish: Finish, steps: int) -> Finish:
        """Fit a terraced copy of the EP Net, and add it to `finish` if it fits the data better."""
        ep_net = self.module.ep_net
        start = self.eps_c(finish)
        net = Terraced(ep_net, ep_net(self.points * self.module.scales.ep_stretch))
        schedule = self.module.schedule.model_copy(update={"steps": steps})

        def medium() -> Tensor:
            return self._complex(self.module.outputs.medium(net, self.points))

        with progress_bar("Finishing", steps) as show:

            def rate(step: int) -> float:
                show(step + 1)
                return schedule.learning_rate * schedule.rate_factor(step)

            rates = map(rate, range(steps))
            free = [parameter for parameter in net.parameters() if parameter.requires_grad]
            share = descend(self.misfit, medium, free, start, self.k0_squared, rates)
        return finish._replace(net=net, share=share) if share > 0 else finish
