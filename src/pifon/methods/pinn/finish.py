"""What solved fields add to the trained networks: a check of the edges, and a further descent."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from pifon.data.errors import PifonError
from pifon.data.measurement import Measurement
from pifon.data.progress import progress_bar
from pifon.data.remarks import Remark
from pifon.methods.pinn.descent import descend
from pifon.methods.pinn.misfit import SolvedMisfit
from pifon.methods.pinn.networks.sine_net import SineNet
from pifon.methods.pinn.networks.terraced import Terraced
from pifon.methods.pinn.recipe import Network, Scales, Schedule
from pifon.physics.medium import vacuum_wavenumber
from pifon.preprocess.acquired import coarsened, coarseness

_MOST_VOXELS = 40_000  # of a larger body, the fields are solved on blocks
_EDGES, _FINISH = Remark("edges", "Edges"), Remark("finish", "Finish")


class Finish(NamedTuple):
    sharpness: float = 1.0  # how far the EP Net's edges are sharpened, from 0 to 1
    net: Terraced | None = None  # the EP Net after the descent
    share: float = 0.0  # of that one in the result

    def stored(self) -> dict[str, Any]:
        return self._asdict() | {"net": self.net and self.net.state_dict()}

    @classmethod
    def restored(cls, stored: dict[str, Any], like: SineNet) -> "Finish":
        if not stored.get("net"):
            return cls(**stored)
        net = Terraced(like, torch.zeros(2, 2))
        net.load_state_dict(stored["net"])
        return cls(stored["sharpness"], net, stored["share"])


class Trained(Protocol):
    """What is needed of a `PifonModule`."""

    network: Network
    schedule: Schedule
    scales: Scales
    b1_net: SineNet
    ep_net: SineNet
    offset: Tensor
    is_built_in: bool

    def medium(self, points: Tensor, finish: Finish) -> Tensor: ...
    def output_of(self, ep_net: Callable[[Tensor], Tensor], points: Tensor) -> Tensor: ...


@torch.no_grad()
def finished(module: Trained, scan: Measurement) -> tuple[Finish, tuple[tuple[str, str], ...]]:
    """With what is to be said of it. `scan` is `in_xyz`."""
    # The descent needs B1+ itself in each voxel, and would overrule a residual of the user's own.
    is_exact = module.is_built_in and not scan.transceive and scan.original("magnitude") is None
    steps = round(module.schedule.finishing * module.schedule.steps) if is_exact else 0
    finish = Finish()
    said = {_EDGES: "sharpened fully, unchecked"} if module.network.sharpen else {}
    if not (steps or module.network.sharpen):
        return finish, ()
    try:
        body = _Body(module, scan)
        if module.network.sharpen:
            finish = Finish(body.misfit.sharpness(body.eps_c(Finish(0.0)), body.eps_c(finish)))
            said[_EDGES] = f"sharpened by {finish.sharpness:.0%}, as the data bear out"
        if steps:
            finish = body.descended(finish, steps)
            said[_FINISH] = f"a fit through solved fields has a share of {finish.share:.0%}"
    except PifonError:  # a thin slab, or many wavelengths with no loss
        pass
    return finish, tuple(said.items())


class _Body:
    """The networks on the voxels where the fields are solved."""

    def __init__(self, module: Trained, scan: Measurement) -> None:
        coarse = coarsened(scan, coarseness(scan, _MOST_VOXELS))
        corner = np.linalg.solve(scan.grid.affine, coarse.grid.affine)[:3, 3] * scan.grid.spacing
        positions = (np.argwhere(coarse.mask) * coarse.grid.spacing + corner)[:, scan.grid.active]
        self.module = module
        self.k0_squared = vacuum_wavenumber(scan.frequency) ** 2
        self.points = torch.from_numpy(module.scales.points(positions)).to(module.offset)
        field = torch.view_as_complex(module.b1_net(self.points) + module.offset).cpu().numpy()
        typical = complex(self.eps_c(Finish(0.0)).mean())
        self.misfit = SolvedMisfit(coarse, module.scales.signal * field, typical)

    def _complex(self, properties: Tensor) -> Tensor:
        permittivity, loss = self.module.scales.permittivity * properties.float().cpu().T
        return torch.complex(permittivity, -loss)

    def eps_c(self, finish: Finish) -> Tensor:
        return self._complex(self.module.medium(self.points, finish))

    def descended(self, finish: Finish, steps: int) -> Finish:
        ep_net = self.module.ep_net
        start = self.eps_c(finish)
        net = Terraced(ep_net, ep_net(self.points * self.module.scales.ep_stretch))
        schedule = self.module.schedule.model_copy(update={"steps": steps})

        def medium() -> Tensor:
            return self._complex(self.module.output_of(net, self.points))

        with progress_bar("Finishing", steps) as show:

            def rate(step: int) -> float:
                show(step + 1)
                return schedule.rate(step)

            rates = map(rate, range(steps))
            share = descend(self.misfit, medium, net.parameters(), start, self.k0_squared, rates)
        return finish._replace(net=net, share=share) if share > 0 else finish
