"""Training the networks on a measurement, with Lightning's Trainer."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from pifon.data import Maps
from pifon.errors import InputError
from pifon.methods import Task
from pifon.methods.pifon.module import Pifon
from pifon.methods.pifon.prediction import sample
from pifon.methods.pifon.recipe import Network, Scales, Schedule
from pifon.methods.pifon.sampling import Voxels
from pifon.progress import progress_bar
from pifon.run.checkpoints import load_checkpoint, save_checkpoint
from pifon.validation import parse


def prepare(task: Task) -> tuple[Pifon, Voxels]:
    """The untrained module and its data."""
    measurement, settings = task.measurement, task.settings
    network = parse(Network, settings["network"], "network.")
    schedule = parse(Schedule, settings["schedule"], "schedule.")
    scales = Scales.of(measurement, task.survey, network)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(settings["seed"])
        module = Pifon(
            settings["variant"]["name"],
            network.model_dump(),
            schedule.model_dump(),
            scales.model_dump(),
            measurement.grid.bore.tolist(),
            measurement.grid.active,
        )
    return module, Voxels(measurement, scales, schedule, settings["seed"])


def reconstruct(task: Task) -> Maps:
    """`variant=simplified` and `variant=generalized`."""
    module, voxels = prepare(task)
    resumed = task.checkpoints.path if task.checkpoints.load() else None
    with _quiet_lightning(), task.checkpoints.deferring_signals():
        _trainer(task, module.schedule.steps).fit(module, datamodule=voxels, ckpt_path=resumed)
    grid, mask = task.measurement.grid, task.measurement.mask
    maps = sample(module, grid.positions(mask), grid, mask, task.measurement.frequency)
    return replace(maps, history=module.history)


def _trainer(task: Task, steps: int) -> Trainer:
    try:
        return Trainer(
            max_steps=steps,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            callbacks=[_Attendant(task)],
            # The plain environment, also under SLURM: the launcher does the requeueing.
            plugins=[_AtomicCheckpointIO(), LightningEnvironment()],
            **task.settings["trainer"],
        )
    except (TypeError, ValueError, MisconfigurationException) as error:
        raise InputError(f"The trainer options cannot be used: {error}") from None


class _Attendant(Callback):
    """Shows the progress, passes the losses on, and saves checkpoints."""

    def __init__(self, task: Task) -> None:
        self.checkpoints, self.pass_on = task.checkpoints, task.log

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.checkpoints.listen()
        self.open = ExitStack()
        self.logged = len(module.history)
        self.show = self.open.enter_context(progress_bar("Training", trainer.max_steps))

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        self.show(trainer.global_step)
        for row in module.history[self.logged :]:
            self.pass_on(row)
        self.logged = len(module.history)
        if self.checkpoints.due or trainer.global_step == trainer.max_steps:
            if self.checkpoints.path:
                trainer.save_checkpoint(self.checkpoints.path, weights_only=False)
            self.checkpoints.saved()

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self.open.close()


class _AtomicCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        save_checkpoint(checkpoint, Path(path))

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return load_checkpoint(Path(path))


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Without the banners, and the advice on data loaders that does not apply to these."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            warnings.filterwarnings("ignore", message=".*LeafSpec")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
