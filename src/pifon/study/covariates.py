"""The columns of a dataset's participants.tsv and sessions.tsv, and the order of its visits."""

import csv
import re
from pathlib import Path

from pifon.data.errors import InputError
from pifon.io.text import read_text
from pifon.study.visits import Visit

Row = dict[str, str]
_IDS = {"participant_id": "sub-", "session_id": "ses-"}
_EARLY = re.compile(r"pre|before|base|screen", re.I)  # labels that sort before all others


class Covariates:
    """A dataset's tables of participants and sessions.

    A table that cannot be used is left out, and `problems` says why.
    """

    def __init__(self, dataset: Path, visits: list[Visit]) -> None:
        self.problems: list[str] = []
        self.participants = self._read(dataset / "participants.tsv", "participant_id")
        self.sessions = self._read(dataset / "sessions.tsv", "participant_id", "session_id")
        for subject in sorted({visit.subject for visit in visits}):
            own = self._read(dataset / f"sub-{subject}/sub-{subject}_sessions.tsv", "session_id")
            for (session,), row in own.items():
                self.sessions[subject, session] = self.sessions.get((subject, session), {}) | row
        if self.participants:
            absent = sorted({v.subject for v in visits if (v.subject,) not in self.participants})
            self.problems += [f"participants.tsv has no row for sub-{each}." for each in absent]

    def of(self, visit: Visit) -> Row:
        """Return a visit's covariates. A session's column overrides a participant's column."""
        session = self.sessions.get((visit.subject, visit.session or ""), {})
        return self.participants.get((visit.subject,), {}) | session

    def in_order(self, visits: list[Visit]) -> list[Visit]:
        """Sort one subject's visits by `acq_time`, or else by their rows or their labels."""
        keys = [(visit.subject, visit.session or "") for visit in visits]
        times = [self.sessions.get(key, {}).get("acq_time", "") for key in keys]
        if all(re.match(r"\d{4}-\d\d-\d\d", time) for time in times):
            return [visits[n] for n in sorted(range(len(visits)), key=times.__getitem__)]
        if all(key in self.sessions for key in keys):
            return [visits[keys.index(key)] for key in self.sessions if key in keys]

        def by_label(visit: Visit) -> tuple[bool, str]:
            label = visit.session or ""
            return not _EARLY.match(label), re.sub(r"\d+", lambda n: n[0].zfill(12), label)

        return sorted(visits, key=by_label)

    def _read(self, path: Path, *ids: str) -> dict[tuple[str, ...], Row]:
        try:
            return _by_ids(path, ids) if path.exists() else {}
        except (InputError, csv.Error) as error:
            self.problems.append(f"{error} The columns of {path.name} are left out.")
            return {}


def _by_ids(path: Path, ids: tuple[str, ...]) -> dict[tuple[str, ...], Row]:
    """Read a table into rows, whose keys are the labels in the columns `ids`."""
    lines = read_text(path).splitlines(keepends=True)
    for delimiter in "\t;,":
        cells = csv.reader(lines, delimiter=delimiter, strict=True)
        first = next((line for line in lines if line.strip()), "")
        header = [each.strip() for each in next(csv.reader([first], delimiter=delimiter), [])]
        header = [each.lower() if each.lower() in _IDS else each for each in header]
        if not set(ids) <= set(header):
            continue
        rows: dict[tuple[str, ...], Row] = {}
        for values in [each for each in cells if any(map(str.strip, each))][1:]:
            if any(map(str.strip, values[len(header) :])):
                raise InputError(f"{path} has a row with more cells than its header.")
            row = {k: v.strip() for k, v in zip(header, values, strict=False) if k and v.strip()}
            key = tuple(row.get(each, "").removeprefix(_IDS[each]) for each in ids)
            if key in rows:
                raise InputError(f"{path} has two rows for {'_'.join(key)}.")
            rows[key] = {k: row.get(k, "n/a") for k in header if k and k not in _IDS}
        return rows
    raise InputError(f"{path} needs a column {' and a column '.join(ids)}.")
