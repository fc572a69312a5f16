"""The files of a change between two results."""

from collections.abc import Callable
from pathlib import Path

from pifon.analysis.change import COLUMNS, Change
from pifon.data.remarks import code_of
from pifon.io.atomic import write_atomically, write_json
from pifon.io.exports import as_nifti
from pifon.io.table import to_tsv
from pifon.report.change import change_page

FORMAT_VERSION = 1
FILES = "change.nii.gz", "change.tsv", "change.html", "change.json"


def write_change(change: Change, first: str, second: str, path_of: Callable[[str], Path]) -> None:
    """Write each of `FILES` to the path that `path_of` returns for its name.

    `first` and `second` are the names of the two results.
    """
    image = as_nifti(change.difference, change.before.grid, "change of conductivity, S/m")
    write_atomically(path_of("change.nii.gz"), image)
    write_atomically(path_of("change.tsv"), to_tsv(change.rows))
    write_atomically(path_of("change.html"), change_page(change, first, second))
    sidecar = {name: {"Description": text} for name, text in COLUMNS.items()}
    facts = {"format_version": FORMAT_VERSION, "First": first, "Second": second}
    facts |= {"Placement": change.placement, "Warnings": change.warnings}
    facts |= {"WarningCodes": [code_of(warning) for warning in change.warnings]}
    write_json(path_of("change.json"), facts | sidecar)
