"""`variant=solved`: from a task to maps."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pifon.data.maps import Maps
from pifon.data.measurement import Measurement
from pifon.data.on_grid import as_motion
from pifon.data.process import return_memory
from pifon.data.progress import progress_bar
from pifon.data.remarks import Remark
from pifon.data.terminal import say
from pifon.data.voxels import scatter
from pifon.field.threads import side_by_side
from pifon.methods.base import Task
from pifon.methods.solved.fit.course import Fit
from pifon.methods.solved.fit.rounds import Round
from pifon.methods.solved.fit.state import State
from pifon.methods.solved.model.guidance import Guidance
from pifon.methods.solved.model.scan import Model
from pifon.methods.solved.options import SolvedOptions
from pifon.methods.solved.results import findings, tables
from pifon.methods.solved.results.checks import warnings_of
from pifon.methods.solved.results.departures import clear_departures
from pifon.methods.solved.results.posterior import posterior_of
from pifon.preprocess.anatomy.companions import with_labels_moved
from pifon.preprocess.anatomy.fractions import guides_of, region_guide
from pifon.preprocess.estimates.acquired import (
    coarsened,
    coarseness,
    refined,
    unfiltered,
    without_pinholes,
)
from pifon.preprocess.tools.averaging import Voxels

# The checkpoint formats of earlier releases, each under a key that only that format has.
_FORMER_CHECKPOINTS = {"fit": 3, "stages": 2}


def reconstruct(options: SolvedOptions, task: Task) -> Maps:
    """Fit the model to the task's scan, and return the maps with their findings and warnings."""
    # Each field is solved in its own thread. The idle threads of BLAS would slow those down.
    with threadpool_limits(1, "blas"):
        scan = unfiltered(task.measurement)
        factors = coarseness(scan, options.most_voxels)
        coarse = coarsened(without_pinholes(scan), factors)
        voxels = Voxels(coarse.mask, coarse.grid.affine)
        jobs = partial(guides_of, scan, side_by_side), partial(Model, coarse, options)
        guides, model = side_by_side(lambda job: job(), jobs)
        fit = Fit(model, Guidance(guides, region_guide(scan), voxels, np.eye(4)))
        _run_rounds(fit, task)
        maps = _maps(fit.begin_round(fit.stages[-1]), scan)
    if np.array_equal(factors, coarseness(scan, scan.mask.size)):
        return maps
    size = " × ".join(f"{1e3 * side:.3g}" for side in coarse.grid.spacing)
    warning = Remark(
        "coarsened",
        f"The maps were fitted on voxels of {size} mm and interpolated, since the body is large. "
        f"Fine detail may be lost. To fit every voxel, set variant.most_voxels={scan.mask.sum()}.",
    )
    return replace(maps, warnings=(*maps.warnings, warning))


def _run_rounds(fit: Fit, task: Task) -> None:
    """Run the fit to its end, starting from the checkpoint if there is one.

    A checkpoint holds the state after the last whole round.
    """
    checkpoints = task.checkpoints
    saved = checkpoints.load()
    if saved and "state" in saved:
        fit.state = State(**saved["state"])
    elif saved:
        versions = [version for key, version in _FORMER_CHECKPOINTS.items() if key in saved]
        kept = checkpoints.set_aside(max(versions, default=1))
        say(
            "An earlier release began this fit by another method, so it starts again. The old "
            f"checkpoint is kept as {kept}."
        )
    for row in fit.state.history:
        task.log(row)

    with checkpoints.deferring_signals(), progress_bar("Fitting", 1) as show:

        def on_step() -> None:
            if checkpoints.due:
                checkpoints.save({"state": vars(fit.state)})

        while not fit.is_done:
            return_memory()
            fit.next_round(on_step)
            task.log(fit.state.history[-1])
            show(fit.progress)
        checkpoints.save({"state": vars(fit.state)})


def _maps(final: Round, scan: Measurement) -> Maps:
    """Collect the maps, tables, findings and warnings of a finished fit, on the scan's grid."""
    model, state = final.model, final.state
    scan = with_labels_moved(scan, final.guidance.motion)
    posterior = posterior_of(final, scan)
    weights = refined(model.observation.of_voxels(state.weights).numpy(), model.measurement, scan)
    weights = weights * scan.measured[scan.mask]
    arrays: dict[str, Any] = {"conductivity": posterior.conductivity}
    arrays |= {"weight": weights / weights.max()} | _field(final, scan)
    if scan.magnitude is not None:
        arrays["permittivity"] = posterior.permittivity
    explained = findings.explained_variance(posterior)
    is_guided = findings.is_guided(explained)
    if model.options.uncertainty:
        arrays["conductivity_sd"] = posterior.conductivity_spread.total
        if scan.magnitude is not None:
            arrays["permittivity_sd"] = posterior.permittivity_spread.total
        if is_guided:
            arrays["departure"] = posterior.departure
    arrays = {name: scatter(values, scan.mask) for name, values in arrays.items()}
    motion = posterior.guidance.motion @ np.array(scan.registration or np.eye(4))
    compartments = tables.compartment_rows(posterior, scan)
    if len(compartments) == 1 and (is_guided or scan.labels is not None):
        compartments = []
    tissues, regions, errors = tables.tables_of(posterior, scan)
    departures = []
    if is_guided:
        compared = posterior.conductivity, posterior.expected
        departures = clear_departures(posterior.departure, posterior.null.threshold, compared, scan)
    maps = Maps(
        grid=scan.grid,
        mask=scan.mask,
        labels=scan.labels,
        regions=scan.regions,
        atlas=scan.atlas,
        registration=None if np.array_equal(motion, np.eye(4)) else as_motion(motion),
        history=state.history,
        tissues=tissues,
        region_values=regions,
        errors=errors,
        compartments=compartments,
        departures=departures,
        findings=findings.findings(final, posterior, scan, explained) + tables.listed(compartments),
        fractions=findings.largest_fractions(posterior, scan),
        **arrays,
    )
    return replace(maps, warnings=warnings_of(final, posterior, scan, maps, explained))


def _field(final: Round, scan: Measurement) -> dict[str, np.ndarray]:
    """Return the denoised B1+, or its phase if there is no B1+ map, under its name in `Maps`."""
    observation, state = final.model.observation, final.state
    parts, fields = final.objective.parts(state.values), final.simulated.fields.detach()
    denoised = observation.denoised(parts, fields, final.errors)
    name = "b1plus" if observation.has_b1_map else "phase"
    return {name: refined(denoised, final.model.measurement, scan)}
