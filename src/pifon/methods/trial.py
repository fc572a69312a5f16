"""A short trial of the networks against `solved`, judged on voxels that neither has seen.

Each method's own field would fit those voxels well, even if its map were wrong. So the field is
solved again for each map, with the same boundary values, and compared with the held-out voxels.
"""

import numpy as np
import torch

from pifon.data.errors import PifonError
from pifon.data.maps import Maps
from pifon.methods.base import Task
from pifon.methods.pinn.finish import MOST_VOXELS
from pifon.methods.pinn.method import Networks, TrainingOptions
from pifon.methods.pinn.misfit import SolvedMisfit
from pifon.methods.pinn.sampling import split
from pifon.methods.solved.method import Solved
from pifon.physics.medium import complex_permittivity
from pifon.preprocess.estimates.acquired import coarsened, coarseness
from pifon.preprocess.estimates.local_fits import estimate

_HELD_OUT = 0.2  # of the measured voxels
_STEPS, _ITERATIONS = 800, 10  # the most that the networks and `solved` get


def misfit_ratio(task: Task, options: TrainingOptions) -> float | None:
    """Compute the networks' held-out χ² over that of `solved`, or None if the trial fails.

    The task must have one channel, with |B1+| on the phase's grid.
    """
    schedule = {"steps": min(options.schedule.steps, _STEPS), "validation": 0.0}
    networks = Networks(
        name="generalized",
        network=options.network,
        schedule=options.schedule.model_copy(update=schedule),
        optimizer=options.optimizer,
        trainer={},
    )
    solved = Solved(iterations=_ITERATIONS, uncertainty=False)
    scan = coarsened(task.measurement, coarseness(task.measurement, MOST_VOXELS))

    def medium(maps: Maps) -> torch.Tensor:
        eps_c = complex_permittivity(maps.permittivity, maps.conductivity, scan.frequency)
        return torch.from_numpy(eps_c[scan.mask].astype(np.complex64))

    try:
        kept, held_out = split(scan, _HELD_OUT, seed=0)
        found = [method.reconstruct(Task(kept, estimate(kept))) for method in (networks, solved)]
        assert held_out is not None and found[0].b1plus is not None
        misfit = SolvedMisfit(
            held_out, found[0].b1plus[scan.mask], complex(medium(found[0]).mean())
        )
        of_networks, of_solved = (misfit.residual(medium(maps)).square().sum() for maps in found)
    except PifonError:
        return None
    return float(of_networks / of_solved)
