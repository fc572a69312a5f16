"""Finding each visit's scans in a BIDS dataset, with pybids."""

import csv
import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from pifon.data.errors import InputError
from pifon.io.text import read_text

DESCRIPTION = "dataset_description.json"
Entities = dict[str, str]
Filters = dict[str, dict[str, Any] | None]  # by option, the entities to choose by; None is no file

# By option of `pifon reconstruct`, the entities of its files. None stands for an absent entity.
_OWN_SPACE = [None, "T1w", "anat", "individual", "orig", "scanner"]
_RAW: dict[str, dict[str, list[str | None]]] = {
    "phase": {"part": ["phase"], "datatype": ["anat", "swi", "ept", None]},
    "real": {"part": ["real"], "datatype": ["anat", "swi", "ept", None]},
    "reference": {"suffix": ["T1w"], "part": [None, "mag"]},
}
_DERIVED: dict[str, dict[str, list[str | None]]] = {
    "mask": {"suffix": ["mask"], "desc": [None, "brain"], "label": [None, "brain"]},
    "labels": {"suffix": ["dseg"]},
    "fractions": {"suffix": ["probseg"]},
    "regions": {"suffix": ["dseg"], "desc": ["regions"]},
}
_ROLES = ("phase", "magnitude", "reference", *_DERIVED)
_SEVERAL = {"phase": "echo", "real": "echo", "fractions": "label"}  # files of one image differ so


class File(NamedTuple):
    path: Path
    entities: Entities
    is_derived: bool


@dataclass
class Visit:
    """One subject's scans from one `ses-`. With a `problem`, it cannot be reconstructed."""

    subject: str
    session: str | None
    options: dict[str, Any] = field(default_factory=dict)  # of `pifon reconstruct`
    problem: str | None = None

    @property
    def folder(self) -> Path:
        return Path(f"sub-{self.subject}", f"ses-{self.session}" if self.session else "")

    @property
    def name(self) -> str:
        return "_".join(self.folder.parts)


def find_visits(dataset: Path, derivatives: Sequence[Path] | None, filters: Filters) -> list[Visit]:
    """`derivatives` default to the folders in the dataset's own."""
    if not (dataset / DESCRIPTION).is_file():
        raise InputError(f"{dataset} is no BIDS dataset: it has no {DESCRIPTION}.")
    if derivatives is None:
        derivatives = sorted(path for path in dataset.glob("derivatives/*") if path.is_dir())
    files = _index(dataset, is_derived=False)
    visits = sorted({_visit_of(file) for file in files})
    files += [file for root in derivatives if not is_ours(root) for file in _index(root, True)]
    if not visits:
        raise InputError(f"{dataset} has no NIfTI image of any subject.")
    found = []
    for subject, session in visits:
        # The head lies otherwise in each visit, so files of no visit serve only a single one.
        sessions = {session, ""} if sum(s == subject for s, _ in visits) == 1 else {session}
        own = [file for file in files if _visit_of(file) in {(subject, s) for s in sessions}]
        visit = Visit(subject, session or None)
        try:
            visit.options = _options(own, filters)
        except InputError as error:
            visit.problem = str(error)
        found.append(visit)
    return found


def is_ours(folder: Path) -> bool:
    """Whether pifon wrote these derivatives."""
    try:
        return json.loads(read_text(folder / DESCRIPTION))["GeneratedBy"][0]["Name"] == "pifon"
    except (ValueError, LookupError, TypeError):
        return False


def _visit_of(file: File) -> tuple[str, str]:
    return file.entities["subject"], file.entities.get("session", "")


def _index(root: Path, is_derived: bool) -> list[File]:
    """By names alone, so that a damaged file costs only its own subject."""
    from bids.layout import BIDSLayout, BIDSLayoutIndexer

    if not root.is_dir():
        raise InputError(f"{root}: no such folder.")
    indexer = BIDSLayoutIndexer(validate=False, index_metadata=False)
    try:
        layout = BIDSLayout(root, validate=False, config=["bids", "derivatives"], indexer=indexer)
    except ValueError as error:
        raise InputError(f"{root} cannot be read as BIDS: {str(error).splitlines()[0]}") from None
    files = []
    for image in layout.get(extension=[".nii", ".nii.gz"]):
        # The folders above the dataset must not pass for a subject or a visit.
        named = layout.parse_file_entities("/" + Path(image.relpath).as_posix())
        entities = {key: str(value) for key, value in named.items() if key != "extension"}
        if "subject" in entities and Path(image.relpath).parts[0].startswith("sub-"):
            files.append(File(Path(image.path), entities, is_derived))
    return files


def _options(files: list[File], filters: Filters) -> dict[str, Any]:
    raw = [file for file in files if not file.is_derived]
    # Masks of functional or diffusion scans share those scans' distortions.
    derived = _having(files, {"space": _OWN_SPACE, "datatype": ["anat", "fmap", None]})
    derived = [file for file in derived if file.is_derived]

    def choose(role: str, among: list[File], asked: str | None = None) -> list[File]:
        wanted = filters.get(asked or role, {})
        usual = {
            k: v for k, v in (_RAW | _DERIVED).get(role, {}).items() if k not in (wanted or {})
        }
        matching = [] if wanted is None else _having(_having(among, usual), wanted)
        return _one_image(matching, asked or role, _SEVERAL.get(role))

    chosen = {"phase": choose("phase", raw)}
    if chosen["phase"]:
        chosen["image"] = _parts(raw, chosen["phase"], "mag") or _parts(raw, chosen["phase"], None)
    elif real := choose("real", raw, "phase"):
        chosen = {"real": real, "imaginary": _parts(raw, real, "imag")}
    else:
        raise InputError("There is no image with part-phase, or none that the filter allows.")
    others = [file for file in raw if file not in chosen.get("image", [])]
    chosen["magnitude"] = choose("magnitude", _having(raw + derived, {"suffix": "TB1map"}))
    chosen["reference"] = choose("reference", others)
    chosen |= {"mask": choose("mask", derived), "regions": choose("regions", derived)}
    outlines = chosen["regions"] + _having(derived, _DERIVED["regions"])
    chosen["labels"] = choose("labels", [file for file in derived if file not in outlines])
    if not chosen["labels"]:
        chosen["fractions"] = choose("fractions", derived)
    paths = {role: [str(file.path) for file in found] for role, found in chosen.items() if found}
    return {role: found[0] if len(found) == 1 else found for role, found in paths.items()}


def _having(files: list[File], wanted: dict[str, Any]) -> list[File]:
    def matches(found: str | None, allowed: Any) -> bool:
        if isinstance(allowed, list):
            return any(matches(found, each) for each in allowed)
        if isinstance(allowed, int):  # as a run's number, whatever its leading zeros
            return found is not None and found.isdigit() and int(found) == allowed
        return found == allowed

    return [f for f in files if all(matches(f.entities.get(k), v) for k, v in wanted.items())]


def _one_image(files: list[File], role: str, varying: str | None) -> list[File]:
    """The files, if they differ in nothing but the entity `varying`."""
    images = defaultdict(list)
    for file in sorted(files, key=lambda file: file.path):
        entities = {key: value for key, value in file.entities.items() if key != varying}
        images[file.path.parent, file.path.suffix, *sorted(entities.items())].append(file)
    if len(images) < 2:
        return next(iter(images.values()), [])
    rivals = [image[0] for image in images.values()]
    keys = sorted({key for file in rivals for key in file.entities} - {varying})
    differing = [key for key in keys if len({file.entities.get(key) for file in rivals}) > 1]
    mend = "Remove one, or name the folders to use as --derivatives"
    if differing:
        example = json.dumps({role: {key: rivals[0].entities.get(key) for key in differing}})
        mend = f"Choose in a --bids-filter-file, such as {example}"
    listed = ", ".join(str(file.path) for file in rivals)
    raise InputError(f"There are {len(rivals)} choices for the {role}: {listed}. {mend}.")


def _parts(files: list[File], of: list[File], part: str | None) -> list[File]:
    """For each file of `of`, the same acquisition's other part. Nothing unless all have one."""
    keys = {key for file in files for key in file.entities}
    found = [_having(files, {k: f.entities.get(k) for k in keys} | {"part": part}) for f in of]
    return [each[0] for each in found] if all(found) else []


def read_filters(path: Path) -> Filters:
    from bids.layout import Config

    try:
        filters = json.loads(read_text(path))
    except ValueError as error:
        raise InputError(f"{path} is not a valid JSON file: {error}") from None
    known = {*Config.load("bids").entities, *Config.load("derivatives").entities} - {"extension"}
    if not isinstance(filters, dict) or filters.keys() - set(_ROLES):
        raise InputError(f"{path} must hold an object whose keys are among: {', '.join(_ROLES)}.")
    for role, wanted in filters.items():
        if not isinstance(wanted, dict | None):
            raise InputError(f'{path}: {role} must be null, or such as {{"acquisition": "fast"}}.')
        if unknown := (wanted or {}).keys() - known:
            raise InputError(
                f"{path}: {', '.join(sorted(unknown))} is none of: {', '.join(sorted(known))}."
            )
    return filters


def label_names(options: dict[str, Any]) -> dict[int, str]:
    """From the names of the fractions' files, or the dseg.tsv that the labels have or inherit."""
    if fractions := options.get("fractions"):
        paths = [fractions] if isinstance(fractions, str) else fractions
        names = [Path(path).name.partition("_label-")[2].partition("_")[0] for path in paths]
        return {number: name for number, name in enumerate(names, 1) if name}
    return segmentation_names(options.get("labels"))


def segmentation_names(address: str | None) -> dict[int, str]:
    if not address:
        return {}
    labels = Path(address)
    entities = set(labels.name.split("_")[:-1])
    for folder in labels.parents[:4]:
        for table in sorted(folder.glob("*dseg.tsv"), key=lambda path: -len(path.name)):
            if set(table.name.split("_")[:-1]) <= entities:
                return _names_in(table)
    return {}


def _names_in(table: Path) -> dict[int, str]:
    """Rows that cannot be read are passed over, which leaves their labels with their numbers."""
    rows = csv.DictReader(read_text(table).splitlines(), delimiter="\t")
    cells = [{str(k).strip().lower(): str(v or "").strip() for k, v in row.items()} for row in rows]
    named = [row for row in cells if row.get("index", "").isdecimal() and row.get("name")]
    return {int(row["index"]): row["name"] for row in named}
