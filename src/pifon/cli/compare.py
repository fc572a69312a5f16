"""`pifon compare`."""

from argparse import Namespace
from pathlib import Path

from pifon.analysis.change import change_between
from pifon.data.errors import InputError
from pifon.io.result import read_result
from pifon.io.table import print_table
from pifon.report.summary import print_facts
from pifon.run.comparison import FILES, write_change


def execute(arguments: Namespace) -> None:
    """Compare two results, write the change, and print its table."""
    paths, out = (arguments.first, arguments.second), arguments.out
    before, after = (read_result(path).maps for path in paths)
    if any((out / name).exists() for name in FILES) and not arguments.overwrite:
        raise InputError(f"{out} holds a comparison. Choose another --out, or add --overwrite.")
    change = change_between(before, after)
    write_change(change, *_titles(*paths), lambda name: out / name)
    print_table(change.rows)
    facts = [("Placement", change.placement), ("Page", str(out / "change.html"))]
    print_facts(facts, tuple(change.warnings))


def _titles(first: Path, second: Path) -> tuple[str, str]:
    """Name each result by the last part of its path in which the two differ."""
    pairs = zip(reversed(first.resolve().parts), reversed(second.resolve().parts), strict=False)
    return next((pair for pair in pairs if pair[0] != pair[1]), (first.name, second.name))
