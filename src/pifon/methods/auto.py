"""`variant=auto`, which chooses a method. docs/variants.md has the measurements behind its rule."""

from pifon.data.errors import InputError
from pifon.data.maps import Maps
from pifon.methods.base import Method, Task
from pifon.methods.pinn.method import Networks, TrainingOptions
from pifon.methods.solved.method import Solved
from pifon.methods.solved.options import SolvedOptions
from pifon.preprocess.estimates.local_fits import least_detail, roughness

ROUGH = 0.0045  # a head's phase is rougher than this, and so is that of some layered phantoms
DETAILED = 0.001  # between the least detail of a phantom's channels and that of a head's
DECISIVE = 0.6  # the networks win if their held-out misfit is below this share of `solved`'s


class Auto(SolvedOptions, TrainingOptions, Method):
    """Chooses between `solved` and `generalized`, and has the options of both."""

    name: str = "auto"

    def chosen_for(self, task: Task) -> tuple[Method, str]:
        name, reason = _begun_with(task) or _by_inputs(task) or self._by_field(task)
        kind = Solved if name == "solved" else Networks
        options = {key: value for key, value in self if key in kind.model_fields}
        return kind.model_validate(options | {"name": name}), f"chosen because {reason}"

    def reconstruct(self, task: Task) -> Maps:
        return self.chosen_for(task)[0].reconstruct(task)

    def _by_field(self, task: Task) -> tuple[str, str]:
        """Choose the variant, and say why, for a scan with one channel's B1+ and nothing else."""
        if not is_detailed(task):
            return "generalized", (
                "the field shows no fine detail, as in a phantom. Noise or large voxels can hide "
                "the detail of anatomy, so for a scan of anatomy set variant=solved"
            )
        from pifon.methods.trial import misfit_ratio  # PyTorch is slow to import

        if (ratio := misfit_ratio(task, self)) is None:
            return "solved", "the field has fine detail, as in anatomy"
        outcome = (
            f"in a short trial, the networks' map had {ratio:.2g} times the misfit of solved's"
        )
        if ratio < DECISIVE:
            return "generalized", outcome
        return "solved", f"the field has fine detail, as in anatomy, and {outcome}"


def _begun_with(task: Task) -> tuple[str, str] | None:
    """Keep the choice of a run that resumes, which another release or machine may have made."""
    if (state := task.checkpoints.load()) is None:
        return None
    return "generalized" if "state_dict" in state else "solved", "this run began with it"


def _by_inputs(task: Task) -> tuple[str, str] | None:
    """Choose the variant by what the scan holds, if that settles it, and say why."""
    from pifon.field.lattice import Lattice

    scan = task.measurement
    if scan.labels is not None:
        return "solved", "it can use the labels"
    if scan.reference is not None:
        return "solved", "it can use the anatomical image"
    if scan.fat_fraction is not None:
        return "solved", "it can use the fat fraction"
    if scan.regions is not None:
        return "solved", "it can fit the regions"
    if scan.has_channels:
        if is_detailed(task):
            return "solved", "the channels have fine detail throughout, as in anatomy"
        return "generalized", "the channels show uniform parts, as in a phantom"
    if scan.image is not None:
        return "solved", "it can use the magnitude image"
    if scan.slices is not None:
        return "solved", "it fits the phase offset of each slice"
    try:
        Lattice.of(scan)
    except InputError:
        return "generalized", "the body is too thin to simulate the field in it, as solved does"
    if scan.magnitude is None:
        return "solved", "it models |B1+|, which the networks take as uniform without a B1+ map"
    if scan.original("magnitude") is not None:
        return "solved", "it fits the B1+ map on that map's own voxels"
    return None


def is_detailed(task: Task) -> bool:
    """Tell whether the field has fine detail throughout, as that of anatomy has."""
    if task.measurement.has_channels:
        return least_detail(task.measurement, task.estimates) > DETAILED
    return roughness(task.measurement, task.estimates) > ROUGH
