"""Rows of named values, as CSV and on the terminal."""

import csv
import math
import re
from collections.abc import Mapping, Sequence
from io import StringIO
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from pifon.data.terminal import say

Rows = Sequence[Mapping[str, Any]]
_NUMBER = re.compile(r"[+-][0-9]*\.?[0-9]+([eE][+-]?[0-9]+)?")


def columns_of(rows: Rows) -> list[str]:
    """List the keys of all the rows, in the order in which they first appear."""
    return list(dict.fromkeys(key for row in rows for key in row))


def cell(value: Any) -> str:
    """Format a value for reading: four significant digits, or a dash if it is missing."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def with_interval(
    value: float | None, low: float | None, high: float | None, form: str = ".3g"
) -> str:
    """Format a value with its interval, as in "0.52 (0.3 to 0.74)"."""
    if value is None:
        return "–"
    return f"{value:{form}}" + ("" if low is None else f" ({low:{form}} to {high:{form}})")


def to_csv(rows: Rows, delimiter: str = ",", missing: str = "") -> str:
    """Format rows as CSV, escaping any text that a spreadsheet would run as a formula."""
    buffer = StringIO()
    writer = csv.writer(buffer, delimiter=delimiter, lineterminator="\n")
    columns = columns_of(rows)
    writer.writerow(map(_as_text, columns))
    for row in rows:
        writer.writerow(missing if row.get(key) is None else _as_text(row[key]) for key in columns)
    return buffer.getvalue()


def to_tsv(rows: Rows) -> str:
    """Format rows as a BIDS table, with tabs between the cells and n/a for missing values."""
    return to_csv(rows, "\t", "n/a")


def read_own_tsv(path: Path, numbers: Sequence[str]) -> list[dict[str, Any]]:
    """Read a table that `to_tsv` wrote. The columns in `numbers` are converted to floats."""

    def value(key: str, text: str) -> Any:
        if key in numbers:
            return None if text == "n/a" else float(text)
        return text[1:] if text == _as_text(text[1:]) and text[:1] == "'" else text

    with path.open(newline="", encoding="utf-8") as file:
        rows = csv.DictReader(file, delimiter="\t")
        return [{key: value(key, text) for key, text in row.items()} for row in rows]


def _as_text(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    is_formula = isinstance(value, str) and value.startswith(tuple("=+-@\t\r"))
    return f"'{value}" if is_formula and not _NUMBER.fullmatch(value) else value


def print_table(rows: Rows) -> None:
    """Print rows as a table on the terminal."""
    columns = columns_of(rows)
    table = Table(box=box.SIMPLE_HEAD)
    for column in columns:
        table.add_column(Text(column))
    for row in rows:
        table.add_row(*(Text(cell(row.get(key))) for key in columns))
    console = Console(width=1000)  # so wide that no figure is ever cut short
    with console.capture() as captured:
        console.print(table)
    say(captured.get().removesuffix("\n"))
