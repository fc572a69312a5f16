"""Conductivity and permittivity maps from MRI transmit-field data.

    measurement = pifon.load(b1_map="b1.nii.gz", phase="phase.nii.gz", mask="brain.nii.gz")
    maps = pifon.reconstruct(measurement)

The names in `__all__` are the public interface. The modules below are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pifon.data.errors import ConvergenceError, InputError, PifonError, StorageError

if TYPE_CHECKING:
    from pifon.api import load, plot, prepare, read, reconstruct
    from pifon.data.grid import Grid
    from pifon.data.maps import Maps
    from pifon.data.measurement import Measurement
    from pifon.methods.base import Method, Task
    from pifon.methods.pinn.module import PifonModule
    from pifon.methods.pinn.sampling import Batch, PifonData
    from pifon.methods.solved.model.blocks import Block
    from pifon.physics import residuals
    from pifon.physics.jet import Jet

__version__ = "0.4.0"
__all__ = [
    "Batch",
    "Block",
    "ConvergenceError",
    "Grid",
    "InputError",
    "Jet",
    "Maps",
    "Measurement",
    "Method",
    "PifonData",
    "PifonError",
    "PifonModule",
    "StorageError",
    "Task",
    "load",
    "plot",
    "prepare",
    "read",
    "reconstruct",
    "residuals",
]

# Imported on first use, so that `pifon --help` does not wait for PyTorch.
_HOMES = {
    "Batch": "methods.pinn.sampling",
    "Block": "methods.solved.model.blocks",
    "Grid": "data.grid",
    "Jet": "physics.jet",
    "Maps": "data.maps",
    "Measurement": "data.measurement",
    "Method": "methods.base",
    "PifonData": "methods.pinn.sampling",
    "PifonModule": "methods.pinn.module",
    "Task": "methods.base",
    "load": "api",
    "plot": "api",
    "prepare": "api",
    "read": "api",
    "reconstruct": "api",
}


def __getattr__(name: str) -> Any:
    if name == "residuals":
        return import_module("pifon.physics.residuals")
    if name not in _HOMES:
        raise AttributeError(f"module 'pifon' has no attribute {name!r}")
    return getattr(import_module(f"pifon.{_HOMES[name]}"), name)
