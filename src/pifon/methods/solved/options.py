"""The options of `variant=solved`. conf/variant/solved.yaml explains the keys."""

from typing import Literal

from pydantic import PositiveFloat, PositiveInt

from pifon.data.measurement import Measurement
from pifon.data.options import Options
from pifon.preprocess.anatomy.extent import is_below_the_neck


class Priors(Options):
    """The standard deviations of the Gaussian priors, each of which has a mean of zero."""

    contrast: PositiveFloat = 1.0
    permittivity: PositiveFloat = 0.3
    anomaly: PositiveFloat = 1.5
    boundary: PositiveFloat = 0.1
    b1_map_boundary: PositiveFloat = 0.02
    common_phase: PositiveFloat = 0.3
    ramp: PositiveFloat = 5.0
    receive: PositiveFloat = 0.005
    body_model: PositiveFloat = 0.01
    motion: PositiveFloat = 0.002


class SolvedOptions(Options):
    """The options in the `variant` block of the configuration."""

    iterations: PositiveInt = 40
    tolerance: PositiveFloat = 0.15
    smoothing: PositiveFloat | Literal["auto"] = "auto"
    estimate_bz: bool = True
    solver_iterations: PositiveInt = 200
    most_voxels: PositiveInt = 2_500_000
    permittivity: PositiveFloat | Literal["auto"] = "auto"
    anatomy: Literal["auto", "head", "body"] = "auto"
    fit_ramp: bool = True
    discount_outliers: bool = True
    uncertainty: bool = True
    priors: Priors = Priors()
    blocks: list[str] = []  # noqa: RUF012  # pydantic copies it

    def is_body(self, scan: Measurement) -> bool:
        """Tell whether the scan is modelled as a body below the neck.

        That model needs a single transmit channel and more than one slice.
        """
        if scan.has_channels or min(scan.grid.volume_shape) == 1 or self.anatomy == "head":
            return False
        return self.anatomy == "body" or is_below_the_neck(scan)
