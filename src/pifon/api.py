"""Reading and reconstructing from Python."""

import inspect
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pifon.data.case import Case
from pifon.data.errors import InputError
from pifon.data.maps import Maps
from pifon.data.measurement import Measurement
from pifon.data.options import parse
from pifon.io.options import SCAN_FIELDS, ScanOptions
from pifon.io.result import read_result
from pifon.methods.base import Method
from pifon.methods.pinn.method import Networks
from pifon.methods.registry import build_method
from pifon.preprocess.reading.scan import read_scan
from pifon.run.config import compose_for_scan
from pifon.run.pipeline import Reconstruction, run, task_for
from pifon.simulate.phantom import Noise, degrade

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from torch import nn

    from pifon.methods.pinn.module import PifonModule
    from pifon.methods.pinn.sampling import PifonData
    from pifon.physics.residuals import Residual


def load(**options: Any) -> Measurement:
    """Read a scan from its files, and prepare it for `reconstruct`.

    The keyword arguments are the options of `pifon reconstruct`, with underscores and in the same
    units, as in `load(phase="se_ph.nii.gz", b1_map="b1.nii.gz", echo_times=[3, 6])`. A file is
    "FILE" or "FILE:/dataset". Input that cannot be used raises an `InputError` that names the
    cause.
    """
    inspect.signature(load).bind(**options)
    return read_scan(parse(ScanOptions, options))


load.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
    [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=field.default)
        for name, field in SCAN_FIELDS.items()
    ]
)


def reconstruct(
    measurement: Measurement,
    variant: str | Method = "auto",
    *,
    seed: int = 0,
    overrides: Sequence[str] = (),
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Maps:
    """Map the electrical properties, in the measurement's shape and axis order.

    Args:
        measurement: The scan, from `load` or built from arrays.
        variant: A variant's name, or a `Method` of your own.
        seed: The seed of the networks' training, and of any added noise.
        overrides: Changes to the configuration, as in `["schedule.steps=500"]`.
        out: A folder that gets all that `pifon reconstruct` leaves. Without it, nothing is written.
        overwrite: Whether to replace another run in that folder.

    Returns:
        The conductivity in S/m, the permittivity if there was a B1+ map, and their uncertainty.
    """
    method = variant if isinstance(variant, Method) else None
    config = compose_for_scan("auto" if method else str(variant), seed, overwrite, overrides)
    if method:
        target = {"_target_": f"{type(method).__module__}:{type(method).__qualname__}"}
        config = config.model_copy(update={"variant": target | method.model_dump(mode="json")})
    measurement = degrade(measurement, parse(Noise, config.noise, "noise."), config.seed)
    if out is None:
        return Reconstruction(Case(measurement), config, method).run()
    config = config.model_copy(update={"output_dir": os.fspath(out)})
    return run(config, Path(out), Case(measurement), method)


def read(folder: str | os.PathLike[str]) -> Maps:
    """Reopen a stored result, from a run's folder or its result.h5."""
    return read_result(Path(folder)).maps


def plot(maps: Maps, **choices: Any) -> "Figure":
    """Draw the figure of `pifon plot`, and give it as a Matplotlib object to edit and save.

    Args:
        maps: A result, as `reconstruct` or `read` give it.
        choices: `quantity`, `region`, `at`, `slices`, `plane`, `window`, `opacity` and `outlines`,
            which are the command's options. Places are in mm.
    """
    from pifon.report.plot import Choices, map_figure  # Matplotlib is slow to import

    return map_figure(maps, parse(Choices, choices))


def prepare(
    measurement: Measurement,
    variant: str = "generalized",
    *,
    residual: "Residual | None" = None,
    module: "type[PifonModule] | None" = None,
    b1_net: "nn.Module | None" = None,
    ep_net: "nn.Module | None" = None,
    seed: int = 0,
    overrides: Sequence[str] = (),
) -> tuple["PifonModule", "PifonData"]:
    """Make the untrained networks and their data, for a Trainer of your own.

    Args:
        measurement: The scan.
        variant: "generalized" or "simplified".
        residual: A function that takes the place of the variant's equation.
        module: A subclass of `PifonModule`, such as one with more losses.
        b1_net: Your own B1+ Net, from points (n, dim) to (n, outputs).
        ep_net: Your own EP Net, likewise.
        seed: The seed of the networks' first weights, the batches and the held-out voxels.
        overrides: Changes to the configuration, as in `["schedule.steps=500"]`.
    """
    config = compose_for_scan(variant, seed, False, overrides)
    method = build_method(config.model_dump())[0]
    if not isinstance(method, Networks):
        raise InputError(f"variant={variant} has no networks. Use generalized or simplified.")
    measurement = degrade(measurement, parse(Noise, config.noise, "noise."), config.seed)
    task = task_for(measurement, config.seed)
    return method.prepare(task, residual=residual, module=module, b1_net=b1_net, ep_net=ep_net)
