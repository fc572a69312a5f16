"""The names of labels and regions, from the tables beside their images or from file names."""

import csv
import re
from pathlib import Path

from pifon.data.errors import InputError
from pifon.io.sidecar import read_sidecar, stem_of
from pifon.io.text import read_text

_INDEX, _NAME = ("index", "id", "label"), ("name", "abbreviation", "label")  # the best first
_TABLE = r"[._-]?((colou?r_?)?lut)?\.(tsv|csv|txt|ctab|lut)"  # what follows the image's own name
_COLOUR_TABLE = re.compile(r".*(lut\.txt|\.ctab|\.lut)", re.I)
_COLOUR_ROW = re.compile(r"\s*(\d+)\s+(\S+)(\s+\d+){3,4}\s*(#.*)?")  # number, name, R G B A
_FEW_NAMES = 200  # FreeSurfer's own colour table has over a thousand
OUTLINE_WORDS = re.compile(
    r"regions?$|rois?$|tumou?r|lesion|glioma|o?edema|necro|enhanc|metasta|stroke|infarct|[gc]tv$",
    re.I,
)


def title_of(address: str) -> str:
    """Name an outline by its BIDS entities, such as `label` or `desc`, or else after its file."""
    file, _, dataset = address.partition(":/")
    stem = stem_of(Path(file))
    entities = [re.search(rf"(?:^|_){key}-([^_]+)", stem) for key in ("label", "desc", "atlas")]
    title = " ".join(each[1] for each in entities if each)
    return title or dataset.rpartition("/")[2] or re.sub(r"^(?:(?:sub|ses)-[^_]+_)+", "", stem)


def fraction_names(addresses: list[str]) -> dict[int, str]:
    """Name tissue probability maps by their BIDS `label`, or by a single file's `LabelMap`."""
    if len(addresses) == 1 and (listed := read_sidecar(Path(addresses[0])).LabelMap):
        return dict(enumerate(listed, 1))
    names = [Path(path).name.partition("_label-")[2].partition("_")[0] for path in addresses]
    return {number: name for number, name in enumerate(names, 1) if name}


def names_beside(address: str | None, is_outline: bool, is_freesurfers: bool) -> dict[int, str]:
    """Find the table of names that belongs to an image of labels, and read it.

    A table with the image's own name comes first, then a table that the image inherits in BIDS, and
    then the only colour table in its folder. Without a table, the result is empty.

    Args:
        address: The image's file.
        is_outline: Whether the image holds regions, as opposed to tissues.
        is_freesurfers: Whether the image's numbers are FreeSurfer's.
    """
    image = Path(address or "")
    if not image.is_file():
        return {}
    beside = sorted(image.parent.iterdir())
    own = re.compile(re.escape(stem_of(image)) + _TABLE, re.I)
    tables = sorted((path for path in beside if own.fullmatch(path.name)), key=_is_not_tsv)
    if table := next(iter(tables), None) or _inherited(image, is_outline):
        return read_names(table)
    # A colour table that is named after another image is that image's.
    others = [stem_of(path) for path in beside if re.search(r"\.(nii|mg[hz])", path.name)]
    shared = [
        path
        for path in beside
        if _COLOUR_TABLE.fullmatch(path.name)
        and not any(re.fullmatch(re.escape(stem) + _TABLE, path.name, re.I) for stem in others)
    ]
    names = read_names(shared[0]) if len(shared) == 1 and (is_outline or is_freesurfers) else {}
    return names if is_freesurfers or len(names) < _FEW_NAMES else {}


def _is_not_tsv(path: Path) -> bool:
    return path.suffix.lower() != ".tsv"


def _inherited(image: Path, is_outline: bool) -> Path | None:
    """Find the dseg.tsv that an image inherits in BIDS.

    An outline does not inherit a general table if a tissue segmentation lies beside it.
    """
    *entities, suffix = stem_of(image).split("_")
    others = [path for path in image.parent.glob("*_dseg.nii*") if path != image]
    has_tissues = any(not OUTLINE_WORDS.search(title_of(str(path))) for path in others)
    if is_outline and suffix != "dseg":
        return None
    for folder in image.absolute().parents[:4]:
        for table in sorted(folder.glob("*dseg.tsv"), key=lambda path: -len(path.name)):
            given = set(table.name.split("_")[:-1])
            is_general = all(each.startswith(("sub-", "ses-", "space-")) for each in given)
            if given <= set(entities) and not (is_outline and is_general and has_tissues):
                return table
    return None


def read_names(table: Path) -> dict[int, str]:
    """Read names by number from a FreeSurfer colour table, or from a delimited text table."""
    lines = [line.strip(" ") for line in read_text(table).splitlines()]
    entries = [_COLOUR_ROW.fullmatch(line) for line in lines if line.strip()[:1] not in ("", "#")]
    if entries and all(entries):
        return _by_number(table, [(entry[1], entry[2]) for entry in entries if entry])
    for number, line in enumerate(lines, 1):
        if re.search(r'(^|[\t,;])\s*"[^"]*$', re.sub(r'"[^"]*"', "", line)):
            raise InputError(f"{table}, line {number}: a quotation mark is not closed.")
    for delimiter in "\t,; ":
        rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        for header in rows:
            titles = [cell.strip().lstrip("# ").lower() for cell in header]
            index = next((titles.index(each) for each in _INDEX if each in titles), None)
            names = [titles.index(each) for each in _NAME if each in titles]
            if index is not None and (names := [each for each in names if each != index]):
                cells = [[cell.strip() for cell in row] + [""] * len(titles) for row in rows]
                return _by_number(table, [(row[index], row[names[0]]) for row in cells])
    raise InputError(f"{table} needs the columns index and name.")


def _by_number(table: Path, rows: list[tuple[str, str]]) -> dict[int, str]:
    """Turn pairs of index and name into a dictionary, and refuse bad or conflicting indices."""
    names: dict[int, str] = {}
    for index, name in rows:
        if not index or index.startswith("#") or name in ("", "n/a"):
            continue
        whole, _, decimals = index.replace(",", ".").partition(".")
        if not whole.isdecimal() or decimals not in ("", "0", "00"):
            raise InputError(f"{table}: the index {index} is not a whole number.")
        if names.setdefault(int(whole), name) != name:
            raise InputError(f"{table}: the index {index} has two names.")
    if not names:
        raise InputError(f"{table} names no label.")
    return names
