"""Which files each visit of a BIDS dataset is reconstructed from."""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pifon.data.errors import InputError, listed
from pifon.io.sidecar import read_sidecar
from pifon.study import names
from pifon.study.layout import DESCRIPTION, File, Filters, having, index, is_ours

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
# Of what a pipeline such as fMRIPrep writes, the first of these that there is.
_PREFERRED: dict[str, list[dict[str, Any]]] = {
    "mask": [{"datatype": "anat"}],
    "labels": [{"desc": None}, {"desc": "aseg"}],
}
_PREPROCESSED = {"suffix": "T1w", "desc": ["preproc", None]}
_SEVERAL = {"phase": "echo", "real": "echo", "fractions": "label"}  # files of one image differ so


@dataclass
class Visit:
    """One subject's scans from one `ses-`. With a `problem`, it cannot be reconstructed."""

    subject: str
    session: str | None
    options: dict[str, Any] = field(default_factory=dict)  # of `pifon reconstruct`
    problem: str | None = None
    has_phase: bool = True  # or else it is passed over
    warnings: list[str] = field(default_factory=list)  # of the choice of its files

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
    raw = index(dataset, is_derived=False)
    if not raw:
        raise InputError(f"{dataset} has no NIfTI image of any subject.")
    usual = sorted(path for path in dataset.glob("derivatives/*") if path.is_dir())
    derived = []
    for root in usual if derivatives is None else derivatives:
        usable = [] if is_ours(root) else _usable(index(root, is_derived=True))
        if derivatives and not {_visit_of(f)[0] for f in usable} & {_visit_of(f)[0] for f in raw}:
            raise InputError(
                f"--derivatives {root} has nothing for this dataset. Name the folder that holds "
                "sub-*/anat, with masks or segmentations in the subjects' own space."
            )
        derived += usable

    phases = [
        f for role in ("phase", "real") for f in having(raw, _wanted(role, filters, "phase", False))
    ]
    scanned = {_visit_of(file) for file in phases}
    visits = []
    for subject, session in sorted({_visit_of(file) for file in raw}):
        visit = Visit(subject, session or None, has_phase=(subject, session) in scanned)
        visits.append(visit)
        if visit.has_phase:
            is_only = sum(each == subject for each, _ in scanned) == 1
            try:
                visit.options = _options(_files_of(visit, raw + derived, is_only), filters, visit)
            except InputError as error:
                visit.problem = str(error)
    return visits


def _visit_of(file: File) -> tuple[str, str]:
    return file.entities["subject"], file.entities.get("session", "")


def _usable(derived: list[File]) -> list[File]:
    """Masks of functional or diffusion scans share those scans' distortions."""
    files = having(derived, {"space": _OWN_SPACE, "datatype": ["anat", "fmap", None]})
    masks = having(files, {"suffix": "mask"})
    parts = [f for f in masks if read_sidecar(f.path).Type.lower() in ("lesion", "roi", "face")]
    return [file for file in files if file not in parts]


def _files_of(visit: Visit, files: list[File], is_only: bool) -> list[File]:
    """The head lies otherwise in each visit, so files of no visit need a T1w to move them."""
    own = [file for file in files if _visit_of(file) == (visit.subject, visit.session or "")]
    suffixes = {file.entities.get("suffix") for file in own if file.pipeline}
    general = [
        file
        for file in files
        if visit.session and _visit_of(file) == (visit.subject, "")
        if not (file.pipeline and file.entities.get("suffix") in suffixes)
    ]
    movable = {file.pipeline for file in having(general, _PREPROCESSED)} - {None}
    if left := [file for file in general if not is_only and file.pipeline not in movable]:
        visit.warnings.append(
            f"{listed(file.path.name for file in left)}: left out, since it names no visit, and "
            "has no desc-preproc_T1w by which to move it."
        )
    return own + [file for file in general if file not in left]


def _wanted(role: str, filters: Filters, asked: str, narrowly: bool = True) -> dict[str, Any]:
    """The role's usual entities, but for those that the filter names; `narrowly`, with those."""
    own = filters.get(asked) or {}
    usual = {k: v for k, v in (_RAW | _DERIVED).get(role, {}).items() if k not in own}
    return (
        usual | own if narrowly else usual | {k: own[k] for k in own.keys() & {"datatype", "part"}}
    )


def _options(files: list[File], filters: Filters, visit: Visit) -> dict[str, Any]:
    raw = [f for f in files if not f.pipeline]
    derived = [f for f in files if f.pipeline]

    def choose(role: str, among: list[File], asked: str | None = None) -> list[File]:
        asked = asked or role
        matching = (
            [] if filters.get(asked, {}) is None else having(among, _wanted(role, filters, asked))
        )
        preferred = (having(matching, each) for each in _PREFERRED.get(role, ()))
        return _one_image(next(filter(None, preferred), matching), asked, _SEVERAL.get(role))

    chosen = {"phase": choose("phase", raw)}
    if chosen["phase"]:
        chosen["image"] = _parts(raw, chosen["phase"], "mag") or _parts(raw, chosen["phase"], None)
    elif real := choose("real", raw, "phase"):
        chosen = {"real": real, "imaginary": _parts(raw, real, "imag")}
    else:
        raise InputError("The filter allows no image with part-phase.")
    chosen["magnitude"] = choose("magnitude", having(raw + derived, {"suffix": "TB1map"}))
    chosen |= {"mask": choose("mask", derived), "regions": choose("regions", derived)}
    outlines = chosen["regions"] + having(derived, _DERIVED["regions"])
    if filters.get("labels") or not filters.get("fractions"):
        chosen["labels"] = choose("labels", [file for file in derived if file not in outlines])
    if not chosen.get("labels"):
        chosen["fractions"] = choose("fractions", derived)
    # Masks and labels lie on their pipeline's own T1w, which it may have turned.
    first = [f for role in ("labels", "fractions", "regions", "mask") for f in chosen.get(role, ())]
    drawn_on = (
        [f for f in having(derived, _PREPROCESSED) if f.pipeline == first[0].pipeline]
        if first
        else []
    )
    others = [file for file in raw if file not in chosen.get("image", [])]
    chosen["reference"] = choose("reference", drawn_on) or choose("reference", others)

    paths = {role: [str(file.path) for file in found] for role, found in chosen.items() if found}
    options = {role: found[0] if len(found) == 1 else found for role, found in paths.items()}
    for role, wanted in filters.items():
        if wanted and role != "phase" and role not in options:
            visit.warnings.append(
                f"The filter {json.dumps({role: wanted})} matches no file that is used."
            )
    tables = (names.problem_of(paths[role][0]) for role in paths.keys() & {"labels", "regions"})
    visit.warnings += sorted(filter(None, tables))
    return options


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
    raise InputError(
        f"There are {len(rivals)} choices for the {role}: {listed(f.path for f in rivals)}. {mend}."
    )


def _parts(files: list[File], of: list[File], part: str | None) -> list[File]:
    """For each file of `of`, the same acquisition's other part. Nothing unless all have one."""
    keys = {key for file in files for key in file.entities}
    found = [having(files, {k: f.entities.get(k) for k in keys} | {"part": part}) for f in of]
    return [each[0] for each in found] if all(found) else []
