"""The entry point of `variant=solved`, which fits a simulated field to the scan."""

from typing import ClassVar

from pifon.data.maps import Maps
from pifon.methods.base import Method, Task
from pifon.methods.solved.options import SolvedOptions


class Solved(SolvedOptions, Method):
    """Fits the properties through a solved field and a model of the scan. See docs/solved.md."""

    name: str = "solved"
    uses_reference: ClassVar[bool] = True
    fits_slice_offsets: ClassVar[bool] = True
    takes_channels: ClassVar[bool] = True

    def reconstruct(self, task: Task) -> Maps:
        from pifon.methods.solved.reconstruction import reconstruct  # PyTorch is slow to import

        return reconstruct(self, task)
