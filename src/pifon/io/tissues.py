"""A CSV table of tissues, with the columns label, permittivity and conductivity (S/m)."""

import csv
import math
import re
from pathlib import Path

from pifon.data.errors import InputError
from pifon.io.text import read_text

_COLUMNS = ("label", "permittivity", "conductivity")


def read_tissue_table(path: str) -> dict[int, dict[str, float]]:
    """Read each label's properties. Other columns, empty rows and a title line are ignored."""
    lines = read_text(Path(path)).splitlines()
    for delimiter in ",;\t":
        rows = [
            [c.strip() for c in row]
            for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        ]
        for start, header in enumerate(rows, 1):
            names = [name.lower().removesuffix("(s/m)").strip() for name in header]
            if all(names.count(column) == 1 for column in _COLUMNS):
                return _tissues(path, names, dict(enumerate(rows[start:], start + 1)), delimiter)
    raise InputError(f"{path} needs a header that names each of these once: {', '.join(_COLUMNS)}.")


def _tissues(
    path: str, names: list[str], rows: dict[int, list[str]], delimiter: str
) -> dict[int, dict[str, float]]:
    """Parse the rows below the header. `rows` holds each row's cells by its line number."""
    tissues: dict[int, dict[str, float]] = {}
    for line, row in rows.items():
        if not any(row) or row[0].startswith("#"):
            continue
        cells = [row[names.index(c)] if names.index(c) < len(row) else "" for c in _COLUMNS]
        if delimiter != ",":  # where commas are not the separator, they are decimal marks
            cells = [re.sub(r"(?<=\d),(?=\d)", ".", text) for text in cells]
        try:
            label, permittivity, conductivity = map(float, cells)
        except ValueError:
            raise InputError(f"{path}, line {line}: {cells} are not three numbers.") from None
        if not math.isfinite(permittivity + conductivity):
            raise InputError(f"{path}, line {line}: {cells} are not three finite numbers.")
        if any(row[len(names) :]):
            raise InputError(
                f"{path}, line {line} has more cells than the header. Write 0.5, not 0,5."
            )
        if not label.is_integer() or label in tissues:
            raise InputError(f"{path}, line {line}: label {label:g} is repeated, or is not whole.")
        tissues[int(label)] = {"permittivity": permittivity, "conductivity": conductivity}
    if not tissues:
        raise InputError(f"{path} lists no tissue below its header.")
    return tissues
