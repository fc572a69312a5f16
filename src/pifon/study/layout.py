"""Listing the images of a BIDS dataset with pybids, and selecting them by their entities."""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

from pifon.data.errors import InputError
from pifon.io.text import read_text

DESCRIPTION = "dataset_description.json"
ROLES = "phase", "magnitude", "reference", "mask", "labels", "fractions", "regions", "atlas"
Filters = dict[str, dict[str, Any] | None]  # each option's entities; None means: use no file


class File(NamedTuple):
    """An image of the dataset, with the BIDS entities of its name."""

    path: Path
    entities: dict[str, str]
    pipeline: Path | None  # the folder of derivatives that it is in


class AnyBut(frozenset[str]):
    """A condition for `having`: the entity is absent, or has any value that is not in this set."""


def is_ours(folder: Path) -> bool:
    """Tell whether a folder holds derivatives that pifon wrote."""
    try:
        return json.loads(read_text(folder / DESCRIPTION))["GeneratedBy"][0]["Name"] == "pifon"
    except (ValueError, LookupError, TypeError):
        return False


def index(root: Path, is_derived: bool) -> list[File]:
    """List the NIfTI images of a dataset, or of a folder of derivatives.

    Only the files' names are read, so that a damaged file affects only its own subject.
    """
    from bids.layout import Config, parse_file_entities

    if not root.is_dir():
        raise InputError(f"{root}: no such folder.")
    for folder in (*root.glob("sub-*/"), *root.glob("sub-*/ses-*/")):
        if folder.is_dir() and not re.fullmatch(r"(sub|ses)-[A-Za-z0-9+]+", folder.name):
            raise InputError(
                f"{folder}: a label in BIDS has only letters and digits, and cannot hold a hyphen "
                "or an underscore. Rename the folder and its files."
            )
    # BIDSLayout would build a database first, which takes a minute for a large study.
    known = [
        entity for name in ("bids", "derivatives") for entity in Config.load(name).entities.values()
    ]
    files = []
    for pattern in ("sub-*/*.nii*", "sub-*/*/*.nii*", "sub-*/ses-*/*/*.nii*"):
        for path in root.absolute().glob(pattern):
            if path.name.endswith((".nii", ".nii.gz")) and not path.name.startswith("."):
                # The folders above the dataset must not pass for a subject or a visit.
                named = parse_file_entities(
                    f"/{path.relative_to(root.absolute()).as_posix()}", known
                )
                entities = {key: str(value) for key, value in named.items() if key != "extension"}
                if coil := re.search(r"_coil-([^_]+)", path.name):  # which pybids does not know
                    entities["coil"] = coil[1]
                if not path.parent.name.startswith(("sub-", "ses-")):
                    entities["datatype"] = path.parent.name  # pybids knows only the standard's
                files.append(File(path, entities, root if is_derived else None))
    return sorted((file for file in files if "subject" in file.entities), key=lambda f: f.path)


def having(files: list[File], wanted: dict[str, Any]) -> list[File]:
    """Select the files whose entities meet every condition in `wanted`.

    A condition is a value, a list of values, "*" for any value, None for an absent entity, or an
    `AnyBut`.
    """

    def matches(found: str | None, allowed: Any) -> bool:
        if isinstance(allowed, AnyBut):
            return found not in allowed
        if isinstance(allowed, list):
            return any(matches(found, each) for each in allowed)
        if found is None or allowed in (None, "*"):
            return (found is None) == (allowed is None)
        if found.isdecimal() and str(allowed).isdecimal():  # whatever its leading zeros
            return int(found) == int(allowed)
        return found == allowed

    return [f for f in files if all(matches(f.entities.get(k), v) for k, v in wanted.items())]


def read_filters(path: Path) -> Filters:
    """Read and check the JSON file of --bids-filter-file."""
    from bids.layout import Config

    try:
        filters = json.loads(read_text(path))
    except ValueError as error:
        raise InputError(f"{path} is not a valid JSON file: {error}") from None
    known = {*Config.load("bids").entities, *Config.load("derivatives").entities, "coil"}
    known.remove("extension")
    if isinstance(filters, dict) and "b1_map" in filters:
        filters["magnitude"] = filters.pop("b1_map")  # the name under which studies have stored it
    if not isinstance(filters, dict) or filters.keys() - set(ROLES):
        known_roles = ", ".join(ROLES).replace("magnitude", "b1_map")
        raise InputError(f"{path} must hold an object whose keys are among: {known_roles}.")
    for role, wanted in filters.items():
        if not isinstance(wanted, dict | None):
            raise InputError(f'{path}: {role} must be null, or such as {{"acquisition": "fast"}}.')
        if unknown := (wanted or {}).keys() - known:
            raise InputError(
                f"{path}: {', '.join(sorted(unknown))} is none of: {', '.join(sorted(known))}."
            )
    return filters
