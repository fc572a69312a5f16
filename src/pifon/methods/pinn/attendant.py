"""The links between Lightning's Trainer and a run's progress bar, log and checkpoints."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins import TorchCheckpointIO

from pifon.data.progress import progress_bar
from pifon.io.checkpoint import load_checkpoint, save_checkpoint
from pifon.methods.base import Task
from pifon.methods.pinn.ranks import ignore_signals

_ATTEND_EVERY = 10  # steps of mini-batches


class Attendant(Callback):
    """Shows the progress, passes the loss history to the run's log, and saves its checkpoint.

    Lightning's `ModelCheckpoint` cannot save in response to a signal, such as the one that SLURM
    sends before it requeues a job.
    """

    def __init__(self, task: Task, may_stop: bool) -> None:
        """Attach to a task. With `may_stop`, a training that stops early counts as complete."""
        self.checkpoints, self.pass_on, self.may_stop = task.checkpoints, task.log, may_stop
        self.open, self.passed = ExitStack(), 0
        self.outcome: dict[str, float] | None = None  # the last logged values, once it is complete

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            self.checkpoints.listen()
            self.show = self.open.enter_context(progress_bar("Training", trainer.max_steps))
        else:
            ignore_signals()

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        # A run that resumed just before a validation would skip it, so round steps are avoided.
        is_turn = trainer.global_step % _ATTEND_EVERY == 1 or not module.schedule.measured_batch
        if is_turn and not trainer.is_last_batch and trainer.global_step < trainer.max_steps:
            # Rank 0 decides when to save, and every rank takes part.
            self._attend(trainer, module, trainer.strategy.broadcast(self.checkpoints.due))

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        if self.may_stop or trainer.global_step >= module.schedule.steps:
            self.outcome = {name: float(value) for name, value in trainer.callback_metrics.items()}
        self._attend(trainer, module, save=True)
        self.open.close()

    def _attend(self, trainer: Trainer, module: Any, save: bool) -> None:
        """Update the progress bar, log the history's new rows, and save a checkpoint if `save`."""
        if trainer.is_global_zero:
            self.show(trainer.global_step)
        for row in module.history[self.passed :]:
            self.pass_on(row)
        self.passed = len(module.history)
        if save:
            if self.checkpoints.path:
                trainer.save_checkpoint(self.checkpoints.path, weights_only=False)
            self.checkpoints.saved()

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["outcome"] = self.outcome

    def on_load_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        self.outcome = checkpoint.get("outcome")

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        self.open.__exit__(type(exception), exception, None)


class TaskLogger(Logger):
    """Passes the values given to the module's `self.log` on to the run's own log, such as W&B."""

    def __init__(self, task: Task) -> None:
        super().__init__()
        self.pass_on = task.log

    @property
    def name(self) -> str:
        return "lightning_logs"

    @property
    def version(self) -> int:
        return 0

    def log_hyperparams(self, params: Any, *_: Any, **__: Any) -> None:
        """Do nothing, since the run logs its whole configuration."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        # `val/misfit` reaches the log through the history, which a resumed run logs again.
        kept = {k: value for k, value in metrics.items() if k not in ("epoch", "val/misfit")}
        if row := {k if "/" in k else f"train/{k}": value for k, value in kept.items()}:
            self.pass_on({"step": step or 0} | row)


class AtomicCheckpointIO(TorchCheckpointIO):
    """Makes Lightning use pifon's checkpoint files, which are never left half written."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        save_checkpoint(checkpoint, Path(path))

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return load_checkpoint(Path(path))
