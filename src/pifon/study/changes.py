"""The change from each visit of a subject to the next."""

import json
from dataclasses import dataclass, field
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

from pifon.analysis.change import COLUMNS, change_between
from pifon.data.errors import InputError
from pifon.io.atomic import write_atomically, write_json
from pifon.io.table import read_own_tsv, to_tsv
from pifon.report.summary import print_facts
from pifon.run.comparison import write_change
from pifon.study import derivatives
from pifon.study.covariates import Covariates
from pifon.study.visits import Visit

_NUMBERS = "before", "after", "change", "low", "high"


@dataclass
class Step:
    """The comparison of a visit with the same subject's previous visit."""

    earlier: Visit
    visit: Visit
    rows: list[dict[str, Any]] = field(default_factory=list)
    warning_codes: list[str] = field(default_factory=list)
    problem: str = ""


def compare_visits(finished: list[Visit], covariates: Covariates, out: Path) -> list[Step]:
    """Write each visit's change since the previous visit, and collect them all in change.tsv."""
    steps = [
        _step(earlier, visit, out)
        for _, visits in groupby(finished, lambda visit: visit.subject)
        for earlier, visit in pairwise(covariates.in_order(list(visits)))
    ]
    for visit in finished:
        if not any(step.visit is visit and step.rows for step in steps):
            derivatives.remove_change(visit, out)
    rows = [
        {"participant_id": f"sub-{step.visit.subject}", "session_id": f"ses-{step.visit.session}"}
        | {"since": f"ses-{step.earlier.session}"}
        | row
        | {"warning_codes": " ".join(step.warning_codes) or None}
        for step in steps
        for row in step.rows
    ]
    if rows:
        write_atomically(out / "change.tsv", to_tsv(rows))
        write_json(out / "change.json", {k: {"Description": text} for k, text in COLUMNS.items()})
    for name in () if rows else ("change.tsv", "change.json"):
        (out / name).unlink(missing_ok=True)
    return steps


def _step(earlier: Visit, visit: Visit, out: Path) -> Step:
    """Compare two visits, or read the stored comparison if it is still up to date."""
    paths = derivatives.change_paths(visit, out)
    exported = max(derivatives.exported_at(each, out) for each in (earlier, visit))
    is_current = all(
        path.exists() and path.stat().st_mtime_ns > exported for path in paths.values()
    )
    if not is_current or json.loads(paths["change.json"].read_text())["First"] != earlier.name:
        print_facts([("Comparing", f"{visit.name} with {earlier.name}")])
        try:
            change = change_between(
                *(derivatives.named_maps(each, out) for each in (earlier, visit))
            )
        except InputError as error:
            return Step(earlier, visit, problem=str(error))
        write_change(change, earlier.name, visit.name, paths.__getitem__)
    rows = read_own_tsv(paths["change.tsv"], _NUMBERS)
    codes = json.loads(paths["change.json"].read_text())["WarningCodes"]
    codes = [code for code in dict.fromkeys(codes) if code != "other"]
    return Step(earlier, visit, rows, codes, f"Warning: {', '.join(codes)}" if codes else "")
