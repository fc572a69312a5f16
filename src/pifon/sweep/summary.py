"""Summarizing the runs under a folder as a CSV, a table and plots. No run's file is changed."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from pifon.data.errors import InputError
from pifon.io.atomic import write_atomically
from pifon.io.table import print_table, to_csv
from pifon.report.summary import print_facts
from pifon.run.folder import RECORD, is_finished, read_record
from pifon.run.objective import figures_of, read_metrics
from pifon.sweep import records
from pifon.sweep.records import Varied

# The CSV's columns, and their titles in the table and the plots.
ERRORS = {
    "pnae_permittivity": "PNAE εr (%)",
    "pnae_conductivity": "PNAE σ (%)",
    "pnae_b1plus": "PNAE B1+ (%)",
}
MEDIANS = {"median_permittivity": "median εr", "median_conductivity": "median σ (S/m)"}
VALIDATION = {"val_misfit": "held-out misfit"}
_NOT_THE_EXPERIMENT = ("output_dir", "overwrite", "save_mat", "objective", "logger.", "trainer.")


@dataclass(frozen=True)
class Outcome:
    """The status of one job, with its metrics and its settings."""

    varied: Varied
    status: str  # finished, failed or unfinished
    folder: str = ""
    reason: str = ""
    figures: dict[str, float] = field(default_factory=dict)
    settings: dict[str, str] = field(default_factory=dict)  # the configuration, by dotted key


def summarize(folder: Path) -> list[Outcome]:
    """Print the table, write summary.csv and the plots into `folder`, and return the outcomes."""
    from pifon.sweep.plots import plot_against

    outcomes = collect(folder)
    rows = [
        each.varied
        | {"status": each.status}
        | each.figures
        | {"folder": each.folder, "reason": each.reason}
        for each in outcomes
    ]
    write_atomically(folder / "summary.csv", to_csv(rows))
    files = ["summary.csv"]
    if cells := over_seeds(outcomes):
        titles = {name: title for name, title in ERRORS.items() if any(name in c for _, c in cells)}
        titles = titles or {n: t for n, t in MEDIANS.items() if any(n in c for _, c in cells)}
        titles |= {n: t for n, t in VALIDATION.items() if any(n in c for _, c in cells)}
        print_table([_table_row(*cell, titles | {"seconds": "seconds"}) for cell in cells])
        for key in cells[0][0] if titles else ():
            files.append(f"summary-{records.folder_name({key: ''}).rstrip('=')}.png")
            write_atomically(folder / files[-1], plot_against(key, cells, titles))
    for each in outcomes:
        if each.status != "finished":
            name = records.job_name(each.varied) if each.varied else each.folder
            print_facts([(each.status.capitalize(), f"{name}: {each.reason}")])
    finished = sum(each.status == "finished" for each in outcomes)
    print_facts([("Finished", f"{finished} of {len(outcomes)} jobs")])
    print_facts([("Summary", str(folder / name)) for name in files])
    return outcomes


def collect(folder: Path) -> list[Outcome]:
    """List the outcome of every run under `folder`, and of every planned job not yet started."""
    found = {path.parent for name in (RECORD, records.JOB) for path in folder.rglob(name)}
    runs = sorted(run for run in found if not run.name.startswith("."))
    outcomes = [replace(outcome_of(run), folder=str(run.relative_to(folder))) for run in runs]
    planned = records.read(folder / records.PLAN).get("jobs", [])
    started = [each.varied for each in outcomes]
    outcomes += [
        Outcome(job, "unfinished", reason="not started") for job in planned if job not in started
    ]
    if not outcomes:
        raise InputError(f"{folder} holds no runs. Name a sweep's output_dir.")
    outcomes.sort(
        key=lambda each: planned.index(each.varied) if each.varied in planned else len(planned)
    )

    keys = dict.fromkeys(key for each in outcomes for key in each.varied)
    if len({each.folder.rpartition("/")[0] for each in outcomes if each.folder}) > 1 or not keys:
        # Runs that were not launched together may differ in anything.
        known = [each.settings for each in outcomes if each.settings]
        keys |= {
            k: None for s in known for k, v in s.items() if any(o.get(k, v) != v for o in known)
        }
    return [
        replace(each, varied={k: each.varied.get(k, each.settings.get(k, "")) for k in keys})
        for each in outcomes
    ]


def outcome_of(run: Path) -> Outcome:
    """Read a run's status, metrics and settings. A damaged folder counts as a failed run."""
    varied: Varied = {}
    try:
        job = records.read(run / records.JOB)
        varied = job.get("varied", {})
        record = read_record(run)
        settings = _flat(record.get("configuration", {}))
        if error := job.get("error") or record.get("error"):
            return Outcome(varied, "failed", reason=error, settings=settings)
        if not is_finished(run):
            return Outcome(varied, "unfinished", reason="running, or stopped", settings=settings)
        metrics = read_metrics(run)
    except InputError as error:  # one damaged folder must not hide the others
        return Outcome(varied, "failed", reason=str(error))
    figures = {name.replace("/", "_"): value for name, value in figures_of(metrics).items()}
    return Outcome(varied, "finished", figures=figures, settings=settings)


def _flat(values: dict[str, Any], prefix: str = "") -> dict[str, str]:
    """Flatten a configuration to dotted keys, without those that do not define the experiment."""
    flat: dict[str, str] = {}
    for key, value in values.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{key}.")
        elif not f"{prefix}{key}".startswith(_NOT_THE_EXPERIMENT):
            flat[f"{prefix}{key}"] = str(value)
    return flat


def over_seeds(outcomes: list[Outcome]) -> list[tuple[Varied, dict[str, list[float]]]]:
    """Group the metrics of the finished jobs by the setting of the keys other than `seed`."""
    cells: dict[tuple[tuple[str, str], ...], dict[str, list[float]]] = {}
    for each in outcomes:
        setting = tuple((key, value) for key, value in each.varied.items() if key != "seed")
        for name, value in each.figures.items():
            cells.setdefault(setting, defaultdict(list))[name].append(value)
    return [(dict(setting), dict(figures)) for setting, figures in cells.items()]


def _table_row(
    setting: Varied, figures: dict[str, list[float]], titles: dict[str, str]
) -> dict[str, Any]:
    """Format one setting's metrics as the mean ± the standard deviation over its runs."""
    row: dict[str, Any] = {**setting, "runs": max(map(len, figures.values()))}
    for name, title in titles.items():
        if values := figures.get(name):
            spread = f" ± {np.std(values, ddof=1):.2g}" if len(values) > 1 else ""
            row[title] = f"{np.mean(values):.3g}{spread}"
    return row
