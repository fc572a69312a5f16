"""Training the networks on a measurement, with Lightning's Trainer."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from threadpoolctl import threadpool_limits

from pifon.data.errors import InputError, PifonError
from pifon.data.measurement import Maps
from pifon.data.progress import progress_bar
from pifon.io.checkpoint import load_checkpoint, save_checkpoint
from pifon.methods.base import Task, log_nothing
from pifon.methods.pinn.module import PifonModule
from pifon.methods.pinn.ranks import Rank, ignore_signals, other_ranks
from pifon.methods.pinn.recipe import Schedule
from pifon.methods.pinn.sampling import PifonData

_USUAL = ("accelerator", "devices", "strategy", "log_every_n_steps")
_ONLY_ONE = {
    "num_nodes": "a run uses the devices of one machine",
    "accumulate_grad_batches": "raise schedule.measured_batch and schedule.collocation_batch",
}
_ATTEND_EVERY = 10  # steps of mini-batches


Prepare = Callable[[Task], tuple[PifonModule, PifonData]]


def train(prepare: Prepare, options: dict[str, Any], task: Task) -> Maps:
    """`options` are arguments of the Trainer."""
    resumed = task.checkpoints.path if task.checkpoints.load() else None
    with task.checkpoints.deferring_signals():
        module = _train(prepare, options, task, resumed, Rank())
    maps = module.maps(task.measurement)
    if state := task.checkpoints.load():  # so that `pifon predict` gives the same maps
        task.checkpoints.save(state | {"finish": module.finish.stored()})
    return maps


def _train(
    prepare: Prepare, options: dict[str, Any], task: Task, resumed: Path | None, rank: Rank
) -> PifonModule:
    """What each rank does. The first also starts the others."""
    module, voxels = prepare(task)
    # The products that go to BLAS are too small for its threads, which would only hold up ours.
    with _quiet_lightning(), threadpool_limits(1, "blas"):
        trainer = _trainer(options, task, module.schedule, rank)
        count = trainer.num_devices if rank.local_rank() == 0 else 1
        work = partial(_train, prepare, options, replace(task, log=log_nothing), resumed)
        with other_ranks(rank, count, work):
            try:
                trainer.fit(module, datamodule=voxels, ckpt_path=resumed)
            except SystemExit as stop:  # Lightning turns an interruption into status 1
                cause = stop.__context__
                raise (cause if isinstance(cause, KeyboardInterrupt) else stop) from None
            except Exception as error:
                if isinstance(error, PifonError) or not _added(options):
                    raise
                raise InputError(f"Training failed with {_added(options)}: {error}") from error
    if trainer.global_step < module.schedule.steps:
        raise InputError(
            f"{_added(options) or 'The trainer'} stopped the training after {trainer.global_step} "
            f"of {module.schedule.steps} steps, so no result is written. Lift that limit, or lower "
            "schedule.steps."
        )
    return module


def _added(options: dict[str, Any]) -> str:
    """The options that go beyond the configuration's own."""
    return ", ".join(f"trainer.{k}={value}" for k, value in options.items() if k not in _USUAL)


def _usable(options: dict[str, Any]) -> dict[str, Any]:
    """The Trainer's arguments, with those refused that would not work."""
    options = dict(options)
    if options.get("strategy") == "ddp_spawn":  # `Rank` says how the processes start
        options["strategy"] = "ddp"
    if options.get("accelerator", "auto") == "auto":  # Lightning's own choice may be MPS
        options["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
    for key, mend in _ONLY_ONE.items():
        if options.get(key, 1) != 1:
            raise InputError(f"trainer.{key} must be 1: {mend}.")
    return options


def _trainer(options: dict[str, Any], task: Task, schedule: Schedule, rank: Rank) -> Trainer:
    usable = _usable(options)
    try:
        trainer = Trainer(
            max_steps=schedule.steps,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            callbacks=[_Attendant(task)],
            plugins=[_AtomicCheckpointIO(), rank],
            **usable,
        )
    except (TypeError, ValueError, MisconfigurationException) as error:
        named = _added(options) or "The trainer's options"
        raise InputError(f"{named} cannot be used: {error}") from None
    if trainer.strategy.root_device.type == "mps" and schedule.optimizer == "soap":
        raise InputError("trainer.accelerator must not be MPS, which lacks SOAP's eigh. Use cpu.")
    return trainer


class _Attendant(Callback):
    """Shows the progress, passes the losses on, and saves checkpoints."""

    def __init__(self, task: Task) -> None:
        self.checkpoints, self.pass_on = task.checkpoints, task.log
        self.open, self.logged = ExitStack(), 0
        self.epoch_ends: list[int] = []

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            self.checkpoints.listen()
            self.show = self.open.enter_context(progress_bar("Training", trainer.max_steps))
        else:
            ignore_signals()

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        step = trainer.global_step
        if step % _ATTEND_EVERY and step < trainer.max_steps and module.schedule.measured_batch:
            return
        if trainer.is_global_zero:
            self.show(step)
        for row in module.history[self.logged :]:
            self.pass_on(row)
        self.logged = len(module.history)
        # Every rank takes part in saving, when the first says so.
        if trainer.strategy.broadcast(self.checkpoints.due) or step == trainer.max_steps:
            if self.checkpoints.path:
                trainer.save_checkpoint(self.checkpoints.path, weights_only=False)
            self.checkpoints.saved()

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        self.epoch_ends.append(trainer.global_step)
        if self.epoch_ends[-3:] == [trainer.global_step] * 3:  # Lightning would go on for ever
            raise RuntimeError("the batches ran out before the steps did")

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self.open.close()

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        self.open.__exit__(type(exception), exception, None)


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
