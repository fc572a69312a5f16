"""The base class of the reconstruction methods, and the `Task` that a method is given."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

from pifon.data.maps import Maps
from pifon.data.measurement import Measurement
from pifon.data.options import Options
from pifon.methods.checkpoints import Checkpoints
from pifon.preprocess.estimates.local_fits import Estimates


def log_nothing(row: dict[str, float]) -> None:
    """Discard a row of the log. This is the default for a task that keeps no log."""


@dataclass(frozen=True)
class Task:
    """All that a method is given. It holds no truth, and no name of a phantom or a file."""

    measurement: Measurement  # with axes x, y, z
    estimates: Estimates  # of its noise and its typical medium
    seed: int = 0
    checkpoints: Checkpoints = field(default_factory=lambda: Checkpoints(None))
    log: Callable[[dict[str, float]], None] = log_nothing  # takes "step" and the named losses
    logger: Any = None  # the run's Lightning logger, if it has one


class Method(Options, ABC):
    """A reconstruction method. Its fields are the keys of the `variant` block.

    A field called `network`, `schedule` or `trainer` gets that block of the configuration.
    """

    name: str
    uses_reference: ClassVar[bool] = False
    fits_slice_offsets: ClassVar[bool] = False
    takes_channels: ClassVar[bool] = False

    @abstractmethod
    def reconstruct(self, task: Task) -> Maps:
        """Reconstruct the maps, on the grid and the mask of `task.measurement`."""

    def chosen_for(self, task: Task) -> tuple["Method", str]:
        """Return the method that will reconstruct this task, and the reason for the choice."""
        return self, "as asked"
