"""A study's table of tissue values, and the page that shows which visits need attention."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pifon.analysis.tables import parts_of, row_of
from pifon.data.errors import InputError
from pifon.data.remarks import code_of
from pifon.io.atomic import write_atomically, write_json
from pifon.io.result import UNCERTAINTY
from pifon.io.table import columns_of, read_own_tsv, to_tsv
from pifon.preprocess.tools.noise import robust_sd
from pifon.report.amend import with_flags
from pifon.report.group import interval_figure, thumbnail
from pifon.report.methods import methods_text, sentences_of
from pifon.report.sheet import png
from pifon.report.templates import render
from pifon.report.verdict import typical_uncertainty
from pifon.run.folder import read_record
from pifon.run.identity import is_same_method
from pifon.run.objective import read_metrics
from pifon.study import derivatives
from pifon.study.changes import compare_visits
from pifon.study.covariates import Covariates
from pifon.study.visits import Visit

_FEWEST = 3  # the least number of visits among which outliers are sought
_WORSE = 1.5  # a visit is flagged if its noise or uncertainty exceeds the median by this factor
# A tissue's value is an outlier if it differs from the study's median by more than this many robust
# standard deviations, and also by more than this fraction of the median.
_OUTLIER_SDS, _OUTLIER_FRACTION = 3.5, 0.25
_STALE = "Its files have changed since it was reconstructed. Run the level `participant` again."
_MOST_SHOWN = {"region": 4, "tissue": 4}  # on the page
_PROTOCOL = "frequency", "manufacturer", "sequence", "echo_times", "repetition_time", "flip_angle"
_PROCESSING = "voxel_size", "inputs", "variant", "version"
_COMPARED = (
    "Each visit was compared with the subject's previous visit, after a rigid registration where "
    "that was needed."
)


@dataclass
class Entry:
    """A visit's values, warnings and status, as the study's table and page show them."""

    visit: Visit
    failure: str | None = None
    flags: list[str] = field(default_factory=list)  # why the visit should be checked
    shares_flags: bool = False  # whether it has warnings that every visit has
    tissues: list[dict[str, Any]] = field(default_factory=list)
    snr: float | None = None
    uncertainty: float | None = None  # S/m
    picture: bytes = b""
    departures: list[dict[str, Any]] | None = None  # None if they were not sought
    warnings: tuple[str, ...] = ()  # the warnings of the visit's own run
    warning_codes: list[str] = field(default_factory=list)
    protocol: dict[str, Any] = field(default_factory=dict)
    configuration: dict[str, Any] = field(default_factory=dict)
    methods: tuple[str, ...] = ()

    @property
    def status(self) -> str:
        """The status: "failed" without a result, "check" with any warning, and otherwise "ok"."""
        return "failed" if self.failure else "check" if self.flags or self.shares_flags else "ok"


def summarize_study(visits: list[Visit], out: Path, dataset: Path) -> tuple[list[Entry], list[str]]:
    """Write the study's tables, its page and its methods paragraph.

    Returns:
        An entry for each visit, and warnings about the tables of participants and sessions.
    """
    entries = [_entry(visit, out, dataset) for visit in visits]
    finished = [entry for entry in entries if not entry.failure]
    shared = _shared_flags(finished)
    for entry in finished:
        entry.flags = [flag for flag in entry.flags if flag not in shared]
        entry.shares_flags = bool(shared)
    for entry, flag in (*_made_otherwise(finished), *_outliers(finished)):
        entry.flags.append(flag)
    for entry in finished:
        _flag_report(entry, out)

    covariates = Covariates(dataset, visits)
    write_atomically(out / "group.tsv", to_tsv(_rows(entries, covariates)))
    write_json(out / "group.json", derivatives.TABLE_SIDECAR)
    changes = compare_visits([entry.visit for entry in finished], covariates, out)
    closing = _COMPARED if changes else ""
    write_atomically(out / "methods.md", methods_text([e.methods for e in finished], closing))
    values = [(entry.visit.name, entry.status, row) for entry in finished for row in entry.tissues]
    shown = _shown([row for _, _, row in values])
    page = render(
        "group.html",
        entries=sorted(entries, key=lambda e: (not e.failure, not e.flags, not e.departures)),
        shared=shared,
        shown=shown,
        changes=changes,
        intervals=png(_figure(values)) if shown else None,
        explanation=UNCERTAINTY,
    )
    write_atomically(out / "group.html", page)
    return entries, covariates.problems


def study_figure(out: Path) -> Figure:
    """Plot each visit's values from the study's group.tsv."""
    if not (out / "group.tsv").exists():
        raise InputError(f"{out} has no group.tsv. Run the level `group` first.")
    numbers = "voxels", "conductivity", "conductivity_low", "conductivity_high"
    values = [
        (f"{row['participant_id']} {row['session_id']}".removesuffix(" n/a"), row["status"], row)
        for row in read_own_tsv(out / "group.tsv", numbers)
        if row.get("conductivity") is not None and "kind" in row
    ]
    if not values:
        raise InputError(f"{out / 'group.tsv'} has no values to plot. Run the level `group` again.")
    return _figure(values)


def _shown(rows: list[dict[str, Any]]) -> list[tuple[str, str]]:
    """Choose the kinds and names of the regions and tissues that have room on the page."""
    sizes: dict[str, Counter[str]] = {kind: Counter() for kind in _MOST_SHOWN}
    for row in rows:
        if row["conductivity"] is not None and row["name"] != "unlabelled":
            # The regions that most visits have come first, and the tissues that are largest.
            sizes[row["kind"]][row["name"]] += 1 if row["kind"] == "region" else row["voxels"]
    if len(sizes["tissue"]) > 1:
        del sizes["tissue"]["whole mask"]
    return [(k, name) for k, most in _MOST_SHOWN.items() for name, _ in sizes[k].most_common(most)]


def _figure(values: list[tuple[str, str, dict[str, Any]]]) -> Figure:
    known = [each for each in values if each[2]["conductivity"] is not None]
    parts = {
        name: [each for each in known if (each[2]["kind"], each[2]["name"]) == (kind, name)]
        for kind, name in _shown([row for _, _, row in known])
    }
    return interval_figure(parts)


def _entry(visit: Visit, out: Path, dataset: Path) -> Entry:
    """Export a visit's derivatives if necessary, and collect its values and warnings."""
    run = derivatives.run_of(visit, out)
    if failure := derivatives.failure_of(visit, out):
        return Entry(visit, failure)
    try:
        is_stale = bool(visit.problem) or derivatives.is_stale(visit, out)
        with derivatives.lock_of(visit, out):
            derivatives.export(visit, out, dataset)
        maps = derivatives.named_maps(visit, out)
        snr = read_metrics(run).get("estimated_snr")
    except InputError as error:
        return Entry(visit, str(error))
    # The tables of names have just been read again, so what the run said of them may be outdated.
    warnings = tuple(text for text in maps.warnings if code_of(text) != "names")
    flags = [*warnings, *visit.warnings]
    return Entry(
        visit,
        flags=[*flags, _STALE] if is_stale else flags,
        tissues=[row_of(part) for part in parts_of(maps)],
        snr=snr,
        uncertainty=typical_uncertainty(maps),
        picture=thumbnail(maps),
        departures=None if maps.departure is None else maps.departures,
        warnings=warnings,
        warning_codes=list(dict.fromkeys(maps.warning_codes)),
        protocol=dict(maps.protocol),
        configuration=read_record(run)["configuration"],
        methods=sentences_of(maps),
    )


def _rows(entries: list[Entry], covariates: Covariates) -> list[dict[str, Any]]:
    """Build the rows of group.tsv: a row for each tissue and region of each visit."""
    rows = []
    for entry in entries:
        visit = entry.visit
        ids = {"participant_id": f"sub-{visit.subject}"}
        ids |= {
            "session_id": f"ses-{visit.session}" if visit.session else "n/a",
            "status": entry.status,
        }
        facts: dict[str, Any] = {
            "snr": entry.snr,
            "warning_codes": " ".join(entry.warning_codes) or None,
        }
        facts["departures"] = None if entry.departures is None else len(entry.departures)
        for key in (*_PROTOCOL, *_PROCESSING):
            value = entry.protocol.get(key)
            facts[key] = ", ".join(map(str, value)) or None if isinstance(value, list) else value
        rows += [(visit, ids | row | facts) for row in entry.tissues or [{}]]
    ours = columns_of([row for _, row in rows])
    first = next((row for _, row in rows if "kind" in row), {})
    return [
        dict.fromkeys([*first, *ours])
        | row
        | {f"dataset_{k}" if k in ours else k: v for k, v in covariates.of(visit).items()}
        for visit, row in rows
    ]


def _flag_report(entry: Entry, out: Path) -> None:
    """Show in a visit's own report why the study's page marks that visit for checking."""
    flags = [flag for flag in entry.flags if flag not in entry.warnings]
    if entry.status == "check" and not flags:
        flags = [
            "The reason is in its warnings." if entry.warnings else "Every visit has a warning."
        ]
    path = derivatives.report_of(entry.visit, out)
    page = path.read_text(encoding="utf-8")
    if (flagged := with_flags(page, flags)) != page:
        write_atomically(path, flagged)


def _made_otherwise(entries: list[Entry]) -> Iterator[tuple[Entry, str]]:
    """Yield each visit that was reconstructed differently from most visits, with a warning."""
    ways: list[list[Entry]] = []
    for entry in entries:
        alike = (
            way
            for way in ways
            if is_same_method(way[0].configuration, entry.configuration)
            and all(way[0].protocol[key] == entry.protocol[key] for key in ("variant", "version"))
        )
        if way := next(alike, None):
            way.append(entry)
        else:
            ways.append([entry])
    usual, *others = sorted(ways, key=len, reverse=True) or [[]]
    for entry in (entry for way in others for entry in way):
        own, most = ("{variant} in pifon {version}".format(**e.protocol) for e in (entry, usual[0]))
        how = "with other settings than" if own == most else f"by {own}, and not by {most} as"
        yield entry, f"It was reconstructed {how} {usual[0].visit.name} was."


def _shared_flags(entries: list[Entry]) -> list[str]:
    """Return the warnings that every visit has, if the study has enough visits.

    They are shown only once, so that they do not hide the warnings of single visits.
    """
    firsts = entries[0].flags if len(entries) >= _FEWEST else []
    return [flag for flag in firsts if all(flag in entry.flags for entry in entries)]


def _by_tissue(entries: list[Entry]) -> dict[str, list[tuple[Entry, dict[str, Any]]]]:
    """Group the visits' rows by the name of the tissue."""
    rows = defaultdict(list)
    for entry in entries:
        for row in entry.tissues:
            # Regions are expected to differ, and the unlabelled voxels are not one tissue.
            if row["conductivity"] is not None and row["kind"] == "tissue" and row["label"] != 0:
                rows[row["name"]].append((entry, row))
    return rows


def _outliers(entries: list[Entry]) -> Iterator[tuple[Entry, str]]:
    """Yield each visit whose SNR, uncertainty or tissue value is an outlier, with a warning."""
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
        reach = max(_OUTLIER_SDS * robust_sd(values - median), _OUTLIER_FRACTION * median)
        for (entry, _), value in zip(rows, values, strict=True):
            if len(rows) >= _FEWEST and abs(value - median) > reach:
                yield entry, f"{name}: {value:.2g} S/m, where the study's median is {median:.2g}."
