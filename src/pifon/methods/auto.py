"""`variant=auto`. docs/variants.md has the measurements that its rule rests on."""

from typing import Any

from pydantic import NonNegativeInt

from pifon.data.measurement import Maps, Measurement
from pifon.methods.base import Method, Task
from pifon.methods.pinn.method import Networks
from pifon.methods.pinn.recipe import Network, Schedule
from pifon.methods.solved.method import Solved
from pifon.methods.solved.options import SolvedOptions
from pifon.preprocess.estimates import Estimates, least_detail, roughness

ROUGH = 0.0045  # between that of phantoms and that of heads
DETAILED = 0.001  # the same, of channels


class Auto(SolvedOptions, Method):
    """`solved` for anatomy and `generalized` for phantoms, with the options of both."""

    name: str = "auto"
    resamplings: NonNegativeInt = 0
    network: Network
    schedule: Schedule
    trainer: dict[str, Any]

    def chosen_for(self, task: Task) -> tuple[Method, str]:
        name, reason = choose_variant(task.measurement, task.estimates)
        kind = Solved if name == "solved" else Networks
        options = {key: value for key, value in self if key in kind.model_fields}
        return kind.model_validate(options | {"name": name}), reason

    def reconstruct(self, task: Task) -> Maps:
        return self.chosen_for(task)[0].reconstruct(task)


def choose_variant(measurement: Measurement, estimates: Estimates) -> tuple[str, str]:
    """The variant that suits a measurement that is `in_xyz`, and why."""
    if measurement.labels is not None or measurement.reference is not None:
        return "solved", "it can use the labels or the reference image"
    if measurement.regions is not None:
        return "solved", "it can fit the regions"
    if measurement.has_channels:
        if (detail := least_detail(measurement, estimates)) > DETAILED:
            reason = f"the channels have fine detail throughout, as in anatomy ({detail:.4f})"
            return "solved", reason
        return "generalized", "the channels show uniform parts, as in a phantom"
    if measurement.image is not None:
        return "solved", "it can use the scan's image"
    if measurement.slices is not None:
        return "solved", "it fits the offsets of the slices"
    if (detail := roughness(measurement, estimates)) > ROUGH:
        return "solved", f"the phase has fine detail, as in anatomy (roughness {detail:.4f})"
    return "generalized", (
        f"the phase shows no fine detail (roughness {detail:.4f}), as in a phantom. For anatomy, "
        "whose detail noise or large voxels can hide, ask for solved"
    )


def is_anatomy(task: Task) -> bool:
    """By the field alone, since a phantom may have labels too."""
    if task.measurement.has_channels:
        return least_detail(task.measurement, task.estimates) > DETAILED
    return roughness(task.measurement, task.estimates) > ROUGH
