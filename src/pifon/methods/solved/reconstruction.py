"""`variant=solved`: from a task to maps."""

from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pifon.data.measurement import Maps, Measurement, as_motion
from pifon.data.process import return_memory
from pifon.data.progress import progress_bar
from pifon.data.remarks import Remark
from pifon.data.terminal import say
from pifon.data.voxels import scatter
from pifon.methods.base import Task
from pifon.methods.solved import departures, findings, tables
from pifon.methods.solved.errors import Errors
from pifon.methods.solved.fit import Fit, State
from pifon.methods.solved.guidance import Guidance
from pifon.methods.solved.objective import Model, Simulated
from pifon.methods.solved.options import SolvedOptions
from pifon.methods.solved.posterior import posterior_of
from pifon.preprocess.acquired import (
    coarsened,
    coarseness,
    refined,
    unfiltered,
    without_pinholes,
)
from pifon.preprocess.averaging import Voxels
from pifon.preprocess.fractions import guides_of, region_guide


def reconstruct(options: SolvedOptions, task: Task) -> Maps:
    # The fields' solves each take a thread, which the libraries' own idle threads would crowd out.
    with threadpool_limits(1, "blas"):
        scan = unfiltered(task.measurement)
        factors = coarseness(scan, options.most_voxels)
        coarse = coarsened(without_pinholes(scan), factors)
        voxels = Voxels(coarse.mask, coarse.grid.affine)
        guidance = Guidance(guides_of(scan), region_guide(scan), voxels, np.eye(4))
        fit = Fit(Model(coarse, options), guidance, options)
        _run_rounds(fit, task)
        maps = _maps(fit, scan)
    if np.array_equal(factors, coarseness(scan, scan.mask.size)):
        return maps
    size = " × ".join(f"{1e3 * side:.3g}" for side in coarse.grid.spacing)
    warning = Remark(
        "coarsened",
        f"The maps were fitted on voxels of {size} mm and interpolated, since the body is large. "
        f"variant.most_voxels={scan.mask.sum()} fits every voxel.",
    )
    return replace(maps, warnings=(*maps.warnings, warning))


def _run_rounds(fit: Fit, task: Task) -> None:
    """From the checkpoint, if there is one. It holds the state after the last whole round."""
    checkpoints = task.checkpoints
    saved = task.checkpoints.load()
    if saved and "fit" in saved:
        fit.state = State(**saved["fit"])
    elif saved:
        kept = checkpoints.set_aside(version=2 if "stages" in saved else 1)
        say(
            "An earlier release began this fit by another method, so it starts again. The old "
            f"checkpoint is kept as {kept}."
        )
    for row in fit.state.history:
        task.log(row)

    with checkpoints.deferring_signals(), progress_bar("Fitting", len(fit.rounds)) as show:

        def on_step(share: float) -> None:
            show(len(fit.state.history) + share)
            if checkpoints.due:
                checkpoints.save({"fit": vars(fit.state)})

        while not fit.is_done:
            return_memory()
            fit.next_round(on_step)
            task.log(fit.state.history[-1])
        checkpoints.save({"fit": vars(fit.state)})


def _maps(fit: Fit, scan: Measurement) -> Maps:
    medium = fit.medium(fit.rounds[-1])
    simulated = fit.simulated(medium, fit.state.values)
    posterior = posterior_of(fit, medium, simulated.fields, scan)
    weights = fit.model.observation.of_voxels(fit.state.weights).numpy()
    weights = refined(weights, fit.model.measurement, scan)
    weights = weights * scan.measured[scan.mask]
    arrays: dict[str, Any] = {"conductivity": posterior.conductivity}
    arrays |= {"weight": weights / weights.max()} | _field(fit, simulated, scan)
    if scan.magnitude is not None:
        arrays["permittivity"] = posterior.permittivity
    explained = findings.explained_variance(posterior)
    is_guided = findings.is_guided(explained)
    if fit.options.uncertainty:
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
    maps = Maps(
        grid=scan.grid,
        mask=scan.mask,
        registration=None if np.array_equal(motion, np.eye(4)) else as_motion(motion),
        history=fit.state.history,
        tissues=tables.label_rows(posterior, scan),
        region_values=tables.region_rows(posterior, scan),
        compartments=compartments,
        departures=departures.clear_departures(posterior, scan) if is_guided else [],
        findings=findings.findings(fit, medium, posterior, scan, explained)
        + tables.listed(compartments),
        fractions=findings.largest_fractions(posterior, scan),
        **arrays,
    )
    return replace(maps, warnings=findings.warnings(fit, posterior, scan, maps, explained))


def _field(fit: Fit, simulated: Simulated, scan: Measurement) -> dict[str, np.ndarray]:
    model = fit.model
    pairs = zip(fit.state.weights, simulated.residuals, strict=False)
    details = [Errors(model.box, weights).detail(residual) for weights, residual in pairs]
    fitted = model.observation.fitted(fit.state.values, simulated.fields, details)
    name = "b1plus" if model.observation.has_magnitude else "phase"
    return {name: refined(fitted, model.measurement, scan)}
