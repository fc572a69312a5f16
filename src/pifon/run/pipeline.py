"""Configuration → measurement → method → maps → files."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pifon.data.case import Case
from pifon.data.errors import ConvergenceError, InputError
from pifon.data.maps import Maps
from pifon.data.measurement import Measurement
from pifon.data.process import return_memory
from pifon.data.remarks import Remark
from pifon.io.atomic import write_atomically, write_json
from pifon.io.exports import write_mat, write_nifti
from pifon.io.result import Result, read_result, write_result
from pifon.methods.auto import is_detailed
from pifon.methods.base import Method, Task
from pifon.methods.checkpoints import Checkpoints
from pifon.methods.pinn.method import Networks
from pifon.methods.registry import build_method
from pifon.preprocess.estimates.common_phase import with_common_phase
from pifon.preprocess.estimates.local_fits import estimate
from pifon.report import diagnostics
from pifon.report.methods import methods_text, sentences_of
from pifon.report.metrics import coverage, medians, score
from pifon.report.summary import briefly, describe, outcome_facts, print_facts, summary
from pifon.run.cases import make_case
from pifon.run.config import Config
from pifon.run.folder import CHECKPOINT, RECORD, RunFolder, locked, protect_inputs, read_record
from pifon.run.identity import as_begun
from pifon.run.objective import METRICS, METRICS_VERSION
from pifon.run.provenance import completed
from pifon.run.tracking import Tracker, check_connection, logger_options, tracking

# With the three lines of its summary, a run prints a dozen lines at most, besides its warnings.
_LINES_BEFORE, _LINES_AFTER = 6, 3


def task_for(measurement: Measurement, seed: int) -> Task:
    """Make the task that a method gets. Notes and warnings stay behind, since they name files."""
    anonymous = replace(
        measurement.in_xyz(), notes=(), warnings=(), legend=measurement.legend.anonymous()
    )
    if anonymous.relative:
        anonymous = with_common_phase(anonymous)
    return Task(anonymous, estimate(anonymous), seed)


class Reconstruction:
    """One measurement with the method that will reconstruct it, and what is said of both."""

    def __init__(
        self, case: Case, config: Config, method: Method | None = None, begun: Path | None = None
    ) -> None:
        """`begun` is the checkpoint of this same run, if it has one."""
        measurement, self.truth = case  # the truth serves the warnings, and never the method
        method, notes = (method, []) if method else build_method(config.model_dump())
        diagnostics.check_labels(measurement)
        self.measurement = measurement
        self.task = task_for(measurement, config.seed)
        self.method, reason = method.chosen_for(replace(self.task, checkpoints=Checkpoints(begun)))
        if measurement.has_channels and not self.method.takes_channels:
            raise InputError(
                f"variant={self.method.name} takes one transmit channel. Use solved or generalized."
            )
        self.facts = describe(measurement, self.task.estimates, f"{self.method.name}: {reason}")
        self.facts += [("Note", note) for note in notes]
        self.warnings = measurement.warnings + diagnostics.before(self.task.measurement, self.truth)
        if self.truth is None:
            self.warnings += diagnostics.of_flat_phase(measurement, self.task.estimates)
        self.warnings += diagnostics.of_channels(self.task.measurement, self.task.estimates)
        if isinstance(method, Networks) and is_detailed(self.task):  # `auto` has its own evidence
            self.warnings += (
                Remark(
                    "networks-on-anatomy",
                    "The field has fine detail throughout, so it looks like anatomy or like many "
                    "layers. The networks cannot follow the thin layers of a head, and its CSF "
                    "comes out far too low. For a head, use variant=solved.",
                ),
            )
        self.warnings += diagnostics.of_unused(measurement, self.method)
        print_facts(briefly(self.facts, _LINES_BEFORE), self.warnings)
        diagnostics.check_sign(measurement, self.task.estimates)

    def run(self, checkpoint: Path | None = None, tracker: Tracker | None = None) -> Maps:
        """Reconstruct, and give the maps in the measurement's own shape and axis order."""
        tracker = tracker or Tracker()
        task = replace(
            self.task,
            checkpoints=Checkpoints(checkpoint),
            log=tracker.losses,
            logger=tracker.logger,
        )
        maps = self.method.reconstruct(task)
        if not np.isfinite(maps.conductivity).any():
            raise ConvergenceError("The conductivity is NaN throughout, so no result is written.")
        if checkpoint and not checkpoint.exists():  # a direct method has only its settings to keep
            task.checkpoints.save({"settings": self.method.model_dump(mode="json")})
        maps = completed(
            maps, task, self.measurement.legend, self.method.name, self.truth is not None
        )
        warnings = maps.warnings + diagnostics.after(
            task.measurement, task.estimates, maps, self.truth
        )
        print_facts(briefly(outcome_facts(maps), _LINES_AFTER), warnings)
        maps = replace(maps, warnings=self.warnings + warnings)
        return maps.moved(self.measurement.grid, self.measurement.grid.from_xyz)


def run(
    config: Config, folder: Path, case: Case | None = None, method: Method | None = None
) -> Maps:
    """Reconstruct `case`, or the configuration's own, and leave the run's files in `folder`."""
    started = time.perf_counter()
    check_connection(logger_options(config.logger))
    case = case or make_case(config)
    protect_inputs(folder, config)
    config = as_begun(config.without_dicom_paths(), read_record(folder) if folder.is_dir() else {})
    earlier = RunFolder(folder, case.measurement, config) if (folder / RECORD).is_file() else None
    begun = earlier.work / CHECKPOINT if earlier and earlier.same else None
    reconstruction = Reconstruction(case, config, method, begun)
    with locked(folder):
        run_folder = RunFolder(folder, case.measurement, config)
        if run_folder.done:
            print_facts(
                [("Skipped", "this run is finished"), ("Report", str(folder / "report.html"))]
            )
            (folder / RECORD).touch()  # its inputs are now known to be as they were
            return read_result(folder).maps
        checkpoint = run_folder.work / CHECKPOINT
        if run_folder.same and checkpoint.exists():
            print_facts([("Resuming", f"this run resumes from {checkpoint}")])

        with tracking(logger_options(config.logger), run_folder) as tracker:
            with run_folder.running():
                maps = reconstruction.run(checkpoint, tracker)
                run_folder.record["warning_codes"] = maps.warning_codes
                metrics = {
                    "format_version": METRICS_VERSION,
                    "variant": reconstruction.method.name,
                    "seconds": time.perf_counter() - started,
                    "estimated_snr": reconstruction.task.estimates.snr,
                    "coverage": coverage(maps),
                    "median": medians(maps),
                    "logged": maps.logged,
                    **(score(maps, case.truth) if case.truth else {}),
                }
                figures = _write(run_folder.work, reconstruction, maps, case.truth, metrics, config)
            print_facts(
                [
                    *summary(metrics, config.phantom.get("published")),
                    ("Report", str(folder / "report.html")),
                ]
            )
            tracker.results(maps, metrics, figures)
    return maps


def _write(
    folder: Path,
    reconstruction: Reconstruction,
    maps: Maps,
    truth: Maps | None,
    metrics: dict[str, Any],
    config: Config,
) -> dict[str, bytes]:
    """Write the maps, the metrics and the report, and return the report's figures."""
    return_memory()
    # Imported here, so that bad input is refused without waiting for Matplotlib.
    from pifon.report.page import make_report

    stored = config.model_dump(mode="json")
    stored["variant"]["name"] = reconstruction.method.name
    write_result(folder / "result.h5", Result(maps, reconstruction.measurement.frequency, stored))
    write_nifti(folder, maps)
    if config.save_mat:
        write_mat(folder / "result.mat", maps)
    write_json(folder / METRICS, metrics)
    write_atomically(folder / "methods.md", methods_text([sentences_of(maps)]))
    case = Case(reconstruction.measurement, truth)
    report = make_report(case, maps, reconstruction.facts, metrics, stored)
    write_atomically(folder / "report.html", report.html)
    return report.figures
