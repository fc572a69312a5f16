"""The optimiser and the scheduler that the configuration asks for."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from pifon.data.options import instantiated
from pifon.methods.pinn.recipe import TUNING, Schedule
from pifon.methods.pinn.soap import Soap

_LIGHTNINGS_KEYS = "interval", "frequency", "monitor", "strict", "name"  # of a scheduler's block


def build_optimizer(
    parameters: Iterable[Tensor], block: dict[str, Any] | None, schedule: Schedule
) -> Optimizer:
    """Build the optimiser of the `optimizer` block, or else that of `schedule.optimizer`."""
    if block:
        return instantiated(block, "optimizer", Optimizer, list(parameters))
    if schedule.optimizer == "adam":
        return torch.optim.Adam(parameters, schedule.learning_rate)
    return Soap(parameters, schedule.learning_rate, refresh_every=TUNING.soap_refresh)


def build_scheduler(optimizer: Optimizer, block: dict[str, Any] | None, schedule: Schedule) -> Any:
    """Give Lightning's settings for the `scheduler` block, or else for `schedule.decay`."""
    if not block:
        # Unlike a lambda, a bound method would be stored in each checkpoint, with its object.
        scheduler: LRScheduler = LambdaLR(optimizer, lambda step: schedule.rate_factor(step))
        return {"scheduler": scheduler, "interval": "step"}
    settings = {key: block[key] for key in _LIGHTNINGS_KEYS if key in block}
    arguments = {
        key: schedule.steps if value == "auto" else value
        for key, value in block.items()
        if key not in settings
    }
    scheduler = instantiated(arguments, "scheduler", LRScheduler, optimizer)
    return {"scheduler": scheduler, "interval": "step"} | settings


def add_scheduler_state(checkpoint: dict[str, Any], schedule: Schedule) -> None:
    """Migrate a checkpoint of formats 1 to 3, whose rates were set without a scheduler."""
    step = checkpoint["global_step"]
    for state in checkpoint.get("optimizer_states", ()):
        groups = state["param_groups"]
        for group in groups:
            group["lr"] = schedule.learning_rate * schedule.rate_factor(step)
        checkpoint["lr_schedulers"] = [{"last_epoch": step, "lr_lambdas": [None] * len(groups)}]
