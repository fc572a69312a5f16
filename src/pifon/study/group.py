"""A study's one table of tissue values, and the page on which a bad scan stands out."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pifon.data.errors import InputError
from pifon.io.atomic import write_atomically, write_json
from pifon.io.result import UNCERTAINTY, read_result
from pifon.io.table import to_tsv
from pifon.preprocess.noise import robust_sd
from pifon.report.group import interval_figure, thumbnail
from pifon.report.templates import render
from pifon.report.verdict import typical_uncertainty
from pifon.run.objective import read_metrics
from pifon.study import derivatives
from pifon.study.visits import Visit
from pifon.sweep.summary import outcome_of

_FEWEST = 3  # visits, for one to stand out from the others
_WORSE = 1.5  # times the median's uncertainty, or its noise
# A value is odd beyond so many robust standard deviations from the median, and this share of it.
_ODD, _LEAST_ODD = 3.5, 0.25
_STALE = "Its files have changed since it was reconstructed. Run the level `participant` again."
_MOST_SHOWN = 6  # tissues on the page


@dataclass
class Entry:
    """How one visit stands."""

    visit: Visit
    failure: str | None = None
    doubts: list[str] = field(default_factory=list)
    shares_doubts: bool = False  # with every other visit
    tissues: list[dict[str, Any]] = field(default_factory=list)
    snr: float | None = None
    uncertainty: float | None = None  # S/m
    picture: bytes = b""

    @property
    def status(self) -> str:
        return "failed" if self.failure else "check" if self.doubts or self.shares_doubts else "ok"


def failure_of(visit: Visit, out: Path) -> str | None:
    """Why the visit has no derivatives, or none that are up to date."""
    run = out / derivatives.RUNS / visit.name
    if not run.exists():
        return visit.problem or "It has not been run."
    if (outcome := outcome_of(run)).status == "failed":
        return outcome.reason
    if outcome.status != "finished" or not derivatives.is_exported(visit, out):
        return "It is still running, or was stopped."
    return None


def summarize_study(visits: list[Visit], out: Path) -> list[Entry]:
    """Write group.tsv and group.html."""
    entries = [_entry(visit, out) for visit in visits]
    finished = [entry for entry in entries if not entry.failure]
    shared = _shared_doubts(finished)
    for entry in finished:
        entry.doubts = [doubt for doubt in entry.doubts if doubt not in shared]
        entry.shares_doubts = bool(shared)
    for entry, doubt in _outliers(finished):
        entry.doubts.append(doubt)
    rows = [
        {"participant_id": f"sub-{entry.visit.subject}"}
        | {"session_id": entry.visit.session and f"ses-{entry.visit.session}"}
        | {"status": entry.status}
        | tissue
        for entry in entries
        for tissue in entry.tissues or [{}]
    ]
    write_atomically(out / "group.tsv", to_tsv(rows))
    write_json(out / "group.json", {"Description": f"Conductivity is in S/m. {UNCERTAINTY}"})

    by_tissue = _by_tissue(finished)
    shown = sorted(by_tissue, key=lambda name: -sum(row["voxels"] for _, row in by_tissue[name]))
    intervals = {
        name: [(entry.visit.name, entry.status, row) for entry, row in by_tissue[name]]
        for name in shown[:_MOST_SHOWN]
    }
    page = render(
        "group.html",
        entries=sorted(entries, key=lambda entry: (not entry.failure, not entry.doubts)),
        shared=shared,
        tissues=list(intervals),
        intervals=interval_figure(intervals) if intervals else None,
        explanation=UNCERTAINTY,
    )
    write_atomically(out / "group.html", page)
    return entries


def _entry(visit: Visit, out: Path) -> Entry:
    run = out / derivatives.RUNS / visit.name
    if failure := failure_of(visit, out):
        return Entry(visit, failure)
    try:
        result = read_result(run)
        snr = read_metrics(run).get("estimated_snr")
        is_stale = bool(visit.problem) or derivatives.is_stale(visit, out)
    except InputError as error:
        return Entry(visit, str(error))
    doubts = [*result.maps.warnings, *visit.warnings]
    return Entry(
        visit,
        doubts=[*doubts, _STALE] if is_stale else doubts,
        tissues=derivatives.tissue_table(result),
        snr=snr,
        uncertainty=typical_uncertainty(result.maps),
        picture=thumbnail(result.maps),
    )


def _shared_doubts(entries: list[Entry]) -> list[str]:
    """The warnings of every visit, which are said once so that they hide no single one."""
    firsts = entries[0].doubts if len(entries) >= _FEWEST else []
    return [doubt for doubt in firsts if all(doubt in entry.doubts for entry in entries)]


def _by_tissue(entries: list[Entry]) -> dict[str, list[tuple[Entry, dict[str, Any]]]]:
    rows = defaultdict(list)
    for entry in entries:
        for row in entry.tissues:
            if row["conductivity"] is not None:
                rows[row["name"]].append((entry, row))
    return rows


def _outliers(entries: list[Entry]) -> Iterator[tuple[Entry, str]]:
    """The visits that differ from the others, and how."""
    snrs = [entry.snr for entry in entries if entry.snr]
    spreads = [entry.uncertainty for entry in entries if entry.uncertainty]
    for entry in entries if len(entries) >= _FEWEST else ():
        if entry.snr and _WORSE * entry.snr < (usual := np.median(snrs)):
            yield entry, f"Its SNR is {entry.snr:.0f}, where the study's median is {usual:.0f}."
        if entry.uncertainty and (ratio := entry.uncertainty / np.median(spreads)) > _WORSE:
            yield entry, f"Its map is {ratio:.1f} times as uncertain as the study's median."
    for name, rows in _by_tissue(entries).items():
        values = np.array([row["conductivity"] for _, row in rows])
        median = np.median(values)
        reach = max(_ODD * robust_sd(values - median), _LEAST_ODD * median)
        for (entry, _), value in zip(rows, values, strict=True):
            if len(rows) >= _FEWEST and abs(value - median) > reach:
                yield entry, f"{name}: {value:.2g} S/m, where the study's median is {median:.2g}."
