"""Training the networks on a measurement, with Lightning's Trainer."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelSummary, ProgressBar
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from threadpoolctl import threadpool_limits

from pifon.data.errors import InputError, PifonError
from pifon.data.maps import Maps
from pifon.data.options import instantiated
from pifon.data.remarks import Remark
from pifon.methods.base import Task, log_nothing
from pifon.methods.pinn.attendant import AtomicCheckpointIO, Attendant, TaskLogger
from pifon.methods.pinn.module import PifonModule
from pifon.methods.pinn.ranks import Rank, other_ranks
from pifon.methods.pinn.sampling import PifonData

_USUAL = ("accelerator", "devices", "strategy", "log_every_n_steps")
_ONLY_ONE = {
    "num_nodes": "a run uses the devices of one machine",
    "accumulate_grad_batches": "raise schedule.measured_batch and schedule.collocation_batch",
}
# These options end a training whether or not it has converged.
_LIMITS = {"max_time", "max_steps", "fast_dev_run"}


@dataclass(frozen=True)
class Training:
    """A training of the networks, with the Trainer's options and the user's callbacks."""

    prepare: Callable[[Task], tuple[PifonModule, PifonData]]
    options: dict[str, Any]  # arguments of the Trainer
    callbacks: dict[str, Any]  # by name, a block with a `_target_`, or None

    def run(self, task: Task) -> Maps:
        """Train the networks or resume their training, and give their maps."""
        state = task.checkpoints.load() or {}
        # After an early stop, only the finish is left to do.
        ended_at = state["global_step"] if state.get("outcome") else None
        with task.checkpoints.deferring_signals():
            module, steps, logged = self._train(task, bool(state), ended_at, Rank())
        maps = replace(module.maps(task.measurement), logged=logged)
        if state := task.checkpoints.load() or {}:  # so that `pifon predict` gives the same maps
            task.checkpoints.save(state | {"finish": module.finish.stored()})
        if steps < module.schedule.steps:
            early = Remark(
                "not-converged",
                f"A callback stopped the training after {steps} of {module.schedule.steps} steps. "
                "The properties settle later than the field does, so compare with a full run.",
            )
            maps = replace(maps, warnings=(*maps.warnings, early))
        return maps

    def _train(
        self, task: Task, resumes: bool, ended_at: int | None, rank: Rank
    ) -> tuple[PifonModule, int, dict[str, float]]:
        """Train in one rank, and return the module, its number of steps and its last logged values.

        The first rank also starts the others.
        """
        module, voxels = self.prepare(task)
        may_stop = any(self.callbacks.values()) and not _LIMITS & self.options.keys()
        attendant, added = Attendant(task, may_stop), _added(self.options)
        unlogged = replace(task, log=log_nothing, logger=None)
        # The products that go to BLAS are too small for its threads, which would only hold up ours.
        with _quiet_lightning(), threadpool_limits(1, "blas"), torch.random.fork_rng(devices=[]):
            torch.manual_seed(task.seed)  # for networks that draw random numbers
            trainer = self._trainer(task, ended_at or module.schedule.steps, attendant, rank)
            is_soap = module.schedule.optimizer == "soap" and not module.hparams["optimizer"]
            if trainer.strategy.root_device.type == "mps" and is_soap:
                raise InputError(
                    "trainer.accelerator must not be MPS, which lacks the eigendecomposition "
                    "(eigh) that the SOAP optimiser needs. Use cpu."
                )
            count = trainer.num_devices if rank.local_rank() == 0 else 1
            with other_ranks(rank, count, partial(self._train, unlogged, resumes, ended_at)):
                try:
                    resumed = task.checkpoints.path if resumes else None
                    trainer.fit(module, datamodule=voxels, ckpt_path=resumed)
                except SystemExit as stop:  # Lightning turns an interruption into status 1
                    cause = stop.__context__
                    raise (cause if isinstance(cause, KeyboardInterrupt) else stop) from None
                except Exception as error:
                    named = ", ".join(
                        filter(None, [added, *(f"callbacks.{k}" for k in self.callbacks)])
                    )
                    if isinstance(error, PifonError) or not named:
                        raise
                    raise InputError(f"Training failed with {named}: {error}") from error
        if trainer.global_step < module.schedule.steps and attendant.outcome is None:
            raise InputError(
                f"{added or 'The trainer'} stopped the training after {trainer.global_step} of "
                f"{module.schedule.steps} steps, so no result is written. Lift that limit, or "
                "lower schedule.steps."
            )
        return module, trainer.global_step, attendant.outcome or {}

    def _trainer(self, task: Task, steps: int, attendant: Attendant, rank: Rank) -> Trainer:
        """Build Lightning's Trainer with the user's options and callbacks."""
        own: list[Callback] = [
            instantiated(block, f"callbacks.{name}", Callback)
            for name, block in self.callbacks.items()
            if block
        ]
        defaults: dict[str, Any] = {
            "max_steps": steps,
            "logger": task.logger or TaskLogger(task),
            "default_root_dir": task.checkpoints.path and task.checkpoints.path.parents[1],
            "enable_checkpointing": any(isinstance(each, Checkpoint) for each in own),
            "enable_progress_bar": any(isinstance(each, ProgressBar) for each in own),
            "enable_model_summary": any(isinstance(each, ModelSummary) for each in own),
        }
        arguments = defaults | _usable(self.options)
        try:
            plugins: list[Any] = [AtomicCheckpointIO(), rank]
            return Trainer(callbacks=[attendant, *own], plugins=plugins, **arguments)
        except (TypeError, ValueError, MisconfigurationException) as error:
            named = _added(self.options) or "The trainer's options"
            raise InputError(f"{named} cannot be used: {error}") from None


def _added(options: dict[str, Any]) -> str:
    """List, for an error message, the Trainer's options that the user added to the usual ones."""
    return ", ".join(f"trainer.{k}={value}" for k, value in options.items() if k not in _USUAL)


def _usable(options: dict[str, Any]) -> dict[str, Any]:
    """Adapt the Trainer's arguments to pifon, and refuse those that would not work."""
    options = dict(options)
    if options.get("strategy") == "ddp_spawn":  # `Rank` says how the processes start
        options["strategy"] = "ddp"
    if options.get("accelerator", "auto") == "auto":  # Lightning's own choice may be MPS
        options["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
    for key, remedy in _ONLY_ONE.items():
        if options.get(key, 1) != 1:
            raise InputError(f"trainer.{key} must be 1: {remedy}.")
    return options


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Silence Lightning's banners and warnings. Its advice on data loaders does not apply."""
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
