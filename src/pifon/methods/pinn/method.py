"""`variant=simplified` and `variant=generalized`."""

from typing import TYPE_CHECKING, Any, ClassVar, Literal

from pydantic import Field, NonNegativeInt

from pifon.data.errors import InputError
from pifon.data.maps import Maps
from pifon.data.options import Options, imported
from pifon.methods.base import Method, Task
from pifon.methods.pinn.recipe import Network, Schedule
from pifon.methods.pinn.resampling import with_uncertainty

if TYPE_CHECKING:
    from pifon.methods.pinn.module import PifonModule
    from pifon.methods.pinn.sampling import PifonData


class TrainingOptions(Options):
    """The options of the networks that `variant=auto` passes on."""

    resamplings: NonNegativeInt = 0  # further trainings, whose spread is `conductivity_sd`
    network: Network
    schedule: Schedule
    trainer: dict[str, Any]  # arguments of Lightning's Trainer
    optimizer: dict[str, Any] = Field(default_factory=dict)
    scheduler: dict[str, Any] = Field(default_factory=dict)
    callbacks: dict[str, Any] = Field(default_factory=dict)


class Networks(TrainingOptions, Method):
    """PIFON-EPT: a B1+ Net and an EP Net, tied by an equation. See docs/method.md."""

    name: Literal["simplified", "generalized"]  # the equation
    residual: str | None = None  # "module:function", in place of that equation's
    module: str | None = None  # "module:Class", a subclass of `PifonModule`
    takes_channels: ClassVar[bool] = True

    def prepare(self, task: Task, **own: Any) -> tuple["PifonModule", "PifonData"]:
        """Make the untrained module and its data. `own` holds arguments of `pifon.prepare`."""
        from pifon.methods.pinn.module import PifonModule  # PyTorch is slow to import
        from pifon.methods.pinn.preparation import prepare

        named = {"residual": self.residual, "module": self.module}
        parts = {key: imported(name, f"variant.{key}") for key, name in named.items() if name}
        parts |= {key: part for key, part in own.items() if part is not None}
        kind = parts.pop("module", PifonModule)
        if not (isinstance(kind, type) and issubclass(kind, PifonModule)):
            raise InputError(f"The module {kind!r} is not a subclass of pifon.PifonModule.")
        parts |= {"equation": self.name, "optimizer": self.optimizer, "scheduler": self.scheduler}
        return prepare(task, kind, self.network, self.schedule, **parts)

    def reconstruct(self, task: Task) -> Maps:
        from pifon.methods.pinn.trainer import Training

        trained = Training(self.prepare, self.trainer, self.callbacks).run
        return with_uncertainty(trained(task), task, trained, self.resamplings)
