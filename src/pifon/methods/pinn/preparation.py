"""Making the module: untrained and with its data for one measurement, or from a checkpoint."""

import inspect
from pathlib import Path
from typing import Any

import numpy as np
import torch

from pifon.data.errors import InputError
from pifon.io.checkpoint import load_checkpoint
from pifon.methods.base import Task
from pifon.methods.pinn.module import PifonModule
from pifon.methods.pinn.recipe import Network, Schedule
from pifon.methods.pinn.sampling import PifonData, split
from pifon.methods.pinn.scales import Scales
from pifon.preprocess.estimates.b1_map import map_samples, with_smooth_magnitude


def prepare(
    task: Task, kind: type[PifonModule], network: Network, schedule: Schedule, **arguments: Any
) -> tuple[PifonModule, PifonData]:
    """Make an untrained module of the class `kind`, with the further `arguments`, and its data."""
    scan, held_out = split(task.measurement, schedule.validation, task.seed)
    scales = Scales.of(with_smooth_magnitude(scan, map_samples(scan)), task.estimates, network)
    if scan.has_channels:
        network, schedule = network.for_channels(), schedule.for_channels()
        # Training magnifies any rounding, so the channels' order must not come from the file.
        strengths = np.nansum(np.abs(scan.signal), (0, 1, 2))
        arguments["channel_order"] = strengths.argsort().tolist()
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(task.seed)
        module = kind(
            network=network.model_dump(),
            schedule=schedule.model_dump(),
            scales=scales.model_dump(),
            bore=scan.grid.bore.tolist(),
            axes=scan.grid.active,
            affine=scan.grid.affine.tolist(),
            relative=scan.relative,
            **arguments,
        )
    return module, PifonData(scan, scales, schedule, task.seed, held_out)


def restored(path: Path) -> PifonModule:
    """Load a run's trained networks for sampling, which needs none of the user's own physics."""
    state = load_checkpoint(path)
    known = inspect.signature(PifonModule).parameters.keys() - {"residual"}
    with torch.random.fork_rng(devices=[]):
        module = PifonModule(**{k: v for k, v in state["hyper_parameters"].items() if k in known})
    module.on_load_checkpoint(state)
    weights = {k: v for k, v in state["state_dict"].items() if k.startswith(("b1_net.", "ep_net."))}
    try:
        module.load_state_dict(weights)
    except RuntimeError:
        raise InputError(
            f"{path} has other networks than its configuration describes. Sample it from Python, "
            "with your own module's load_from_checkpoint."
        ) from None
    return module
