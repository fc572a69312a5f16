"""Which files each visit of a BIDS dataset is reconstructed from."""

import json
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pifon.data.errors import InputError, listed
from pifon.io.names import OUTLINE_WORDS, names_beside, title_of
from pifon.io.sidecar import read_sidecar
from pifon.study.layout import DESCRIPTION, AnyBut, File, Filters, having, index, is_ours

# By option of `pifon reconstruct`, the entities of its files. None stands for an absent entity.
_OWN_SPACE = [None, "T1w", "anat", "individual", "orig", "scanner"]
_OTHER_SCANS = {"func", "dwi", "perf", "pet", "meg", "eeg", "ieeg", "micr", "nirs", "mrs"}
_RAW: dict[str, dict[str, Any]] = {
    "phase": {"part": ["phase"], "datatype": AnyBut(_OTHER_SCANS | {"fmap"})},
    "real": {"part": ["real"], "datatype": AnyBut(_OTHER_SCANS | {"fmap"})},
    "reference": {"suffix": ["T1w"], "part": [None, "mag"]},
}
_DERIVED: dict[str, dict[str, list[str | None]]] = {
    "mask": {"suffix": ["mask"], "desc": [None, "brain"], "label": [None, "brain"]},
    "labels": {"suffix": ["dseg"]},
    "fractions": {"suffix": ["probseg"]},
    "atlas": {"suffix": ["dseg"], "atlas": ["*"]},
}
_NOT_OUTLINED = re.compile(r"brain|head|body|[gw]m|csf|skull|scalp|face|ribbon", re.I)  # as a label
# If several files suit a role, as fMRIPrep's do, the first of these conditions that is met decides.
_PREFERRED: dict[str, list[dict[str, Any]]] = {
    "mask": [{"datatype": "anat"}],
    "phase": [{"coil": "*"}],  # single coils are preferred to the scanner's combination of them
    "labels": [{"desc": None}, {"desc": "aseg"}],
}
_PREPROCESSED = {"suffix": "T1w", "desc": ["preproc", None]}
# The files of one image differ in these entities.
_SEVERAL = {"phase": {"echo", "coil"}, "real": {"echo", "coil"}, "fractions": {"label"}}


@dataclass
class Visit:
    """One subject's scans from one session. A visit with a `problem` cannot be reconstructed."""

    subject: str
    session: str | None
    options: dict[str, Any] = field(default_factory=dict)  # of `pifon reconstruct`
    problem: str | None = None
    has_phase: bool = True  # a visit without a phase is skipped
    warnings: list[str] = field(default_factory=list)  # about the choice of its files
    derived_folders: list[Path] = field(default_factory=list)  # that may hold its transforms

    @property
    def folder(self) -> Path:
        return Path(f"sub-{self.subject}", f"ses-{self.session}" if self.session else "")

    @property
    def name(self) -> str:
        return "_".join(self.folder.parts)


def find_visits(dataset: Path, derivatives: Sequence[Path] | None, filters: Filters) -> list[Visit]:
    """List the visits of a BIDS dataset, and choose the input files of each.

    If `derivatives` is None, every folder in the dataset's derivatives/ is searched.
    """
    if not (dataset / DESCRIPTION).is_file():
        raise InputError(f"{dataset} is not a BIDS dataset, since it has no {DESCRIPTION}.")
    raw = index(dataset, is_derived=False)
    if not raw:
        raise InputError(f"{dataset} has no NIfTI image of any subject.")
    usual = sorted(path for path in dataset.glob("derivatives/*") if path.is_dir())
    derived, elsewhere = [], []
    roots = usual if derivatives is None else derivatives
    for root in roots:
        found = [] if is_ours(root) else index(root, is_derived=True)
        usable = _usable(found)
        elsewhere += having(found, {"space": "*", "datatype": "anat"})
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
    by_subject = defaultdict(list)
    for file in raw + derived:
        by_subject[file.entities["subject"]].append(file)
    visits = []
    for subject, session in sorted({_visit_of(file) for file in raw}):
        visit = Visit(subject, session or None, has_phase=(subject, session) in scanned)
        visits.append(visit)
        places = dict.fromkeys([visit.folder, Path(f"sub-{subject}")])
        visit.derived_folders = [root / place / "anat" for place in places for root in roots]
        if visit.has_phase:
            is_only = sum(each == subject for each, _ in scanned) == 1
            try:
                visit.options = _options(
                    _files_of(visit, by_subject[subject], is_only), filters, visit
                )
            except InputError as error:
                visit.problem = str(error)
    templates = defaultdict(list)
    for file in having(raw + elsewhere, {"space": "*"}):
        if file.entities["space"] not in _OWN_SPACE:
            templates[file.entities["subject"]].append(file)
    for visit in [each for each in visits if each.options]:
        visit.warnings += _unused(
            visit, templates[visit.subject], by_subject[visit.subject], filters
        )
    return visits


def _unused(visit: Visit, templates: list[File], files: list[File], filters: Filters) -> list[str]:
    """Warn of anatomical files that a visit lacks, but that a template or another visit has."""
    lacking = {"reference", "mask", "labels", "regions"} - visit.options.keys()
    lacking -= {role for role in filters if filters[role] is None}
    lacking -= {"labels"} if "fractions" in visit.options else set()

    def role_of(file: File) -> str | None:
        roles = {"T1w": "reference", "mask": "mask", "dseg": "labels", "probseg": "labels"}
        return "regions" if _is_outline(file) else roles.get(file.entities.get("suffix", ""))

    sessions = "", visit.session or ""
    own = [
        f
        for f in templates
        if _visit_of(f)[1] in sessions and role_of(f) in lacking - {"reference"}
    ]
    # A lesion may well be absent from one visit.
    others = [
        f for f in files if _visit_of(f)[1] not in sessions and role_of(f) in lacking - {"regions"}
    ]
    others = [
        f
        for f in others
        if f.entities.get("part") != "phase" and (f.pipeline or role_of(f) == "reference")
    ]
    reasons = {
        "they lie in a template's space. Transform them to the subject's own": own,
        "they belong to another visit, in which the head lay differently. Their absence can be "
        "mistaken for a change. To share them, leave ses- out of the derivatives' names": others,
    }
    return [
        f"{listed((f.path.name for f in unused), 4)}: not used, since {reason}."
        for reason, unused in reasons.items()
        if unused
    ]


def _visit_of(file: File) -> tuple[str, str]:
    return file.entities["subject"], file.entities.get("session", "")


def _usable(derived: list[File]) -> list[File]:
    """Keep the derivatives that lie in the subject's own space, and are not masks of the face.

    Those of functional or diffusion scans are left out, since they share those scans' distortions.
    """
    files = having(derived, {"space": _OWN_SPACE, "datatype": AnyBut(_OTHER_SCANS)})
    return [file for file in files if _mask_type(file) != "face"]


def _mask_type(file: File) -> str:
    return read_sidecar(file.path).Type.lower() if file.entities.get("suffix") == "mask" else ""


def _is_outline(file: File) -> bool:
    """Tell whether a file outlines a lesion or a region, as opposed to the body or its tissues."""
    suffix, label = file.entities.get("suffix"), file.entities.get("label")
    if suffix == "roi" or _mask_type(file) in ("lesion", "roi"):
        return True
    if suffix == "mask" and label and not _NOT_OUTLINED.fullmatch(label):
        return True
    words = re.findall(r"_(?:label|desc|seg)-([^_]+)", file.path.name)
    return suffix in ("mask", "dseg") and any(map(OUTLINE_WORDS.search, words))


def _files_of(visit: Visit, files: list[File], is_only: bool) -> list[File]:
    """Select a visit's own files, and those of the subject's files that name no session.

    The head lies differently in each visit. So a file without a session is used only if its
    pipeline has a T1w by which to register it, or if this is the subject's only visit (`is_only`).
    """
    own = [file for file in files if _visit_of(file) == (visit.subject, visit.session or "")]

    def role_of(file: File) -> str | None:
        return title_of(str(file.path)) if _is_outline(file) else file.entities.get("suffix")

    roles = {role_of(file) for file in own if file.pipeline}
    general = [
        file
        for file in files
        if visit.session and _visit_of(file) == (visit.subject, "")
        if not (file.pipeline and role_of(file) in roles)
    ]
    movable = {file.pipeline for file in having(general, _PREPROCESSED)} - {None}
    if left := [file for file in general if not is_only and file.pipeline not in movable]:
        visit.warnings.append(
            f"{listed(file.path.name for file in left)}: left out, since it names no visit, and "
            "has no desc-preproc_T1w by which to move it."
        )
    return own + [file for file in general if file not in left]


def _wanted(role: str, filters: Filters, asked: str, narrowly: bool = True) -> dict[str, Any]:
    """Return the conditions on entities that select the files of a role.

    They are the role's usual conditions, except on the entities that the user's filter `asked`
    names. With `narrowly`, all the filter's conditions are added. Otherwise only those on
    `datatype` and `part` are added.
    """
    own = filters.get(asked) or {}
    usual = {k: v for k, v in (_RAW | _DERIVED).get(role, {}).items() if k not in own}
    return (
        usual | own if narrowly else usual | {k: own[k] for k in own.keys() & {"datatype", "part"}}
    )


def _options(files: list[File], filters: Filters, visit: Visit) -> dict[str, Any]:
    """Choose a visit's files, and return them as options of `pifon reconstruct`."""
    raw = [f for f in files if not f.pipeline]
    drawn = [f for f in having(files, {"space": _OWN_SPACE}) if _is_outline(f)]
    derived = [f for f in files if f.pipeline and f not in drawn]

    def choose(role: str, among: list[File], asked: str | None = None) -> list[File]:
        asked = asked or role
        matching = (
            [] if filters.get(asked, {}) is None else having(among, _wanted(role, filters, asked))
        )
        preferred = (having(matching, each) for each in _PREFERRED.get(role, ()))
        return _one_image(next(filter(None, preferred), matching), asked, _SEVERAL.get(role, set()))

    chosen = {"phase": choose("phase", raw)}
    if chosen["phase"]:
        chosen["image"] = _parts(raw, chosen["phase"], "mag") or _parts(raw, chosen["phase"], None)
    elif real := choose("real", raw, "phase"):
        chosen = {"real": real, "imaginary": _parts(raw, real, "imag")}
    else:
        raise InputError("The filter allows no image with part-phase.")
    chosen["magnitude"] = choose("magnitude", having(raw + derived, {"suffix": "TB1map"}))
    chosen["regions"] = _outlines(files, drawn, filters)
    # A filter may ask for any file, whatever its name suggests.
    others = [f for f in files if f.pipeline and f not in chosen["regions"]]
    chosen["mask"] = choose("mask", others if filters.get("mask") else derived)
    segmentations = [f for f in (others if filters.get("labels") else derived) if f in others]
    if filters.get("labels") or not filters.get("fractions"):
        chosen["labels"] = choose("labels", segmentations)
    parcellations = [f for f in segmentations if f not in chosen.get("labels", ())]
    if filters.get("atlas") or len(having(parcellations, _DERIVED["atlas"])) == 1:
        chosen["atlas"] = choose("atlas", parcellations)
    if not chosen.get("labels"):
        chosen["fractions"] = choose("fractions", derived)
    # Masks and labels lie on their pipeline's own T1w, which it may have turned.
    first = [f for role in ("labels", "fractions", "mask", "regions") for f in chosen.get(role, ())]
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
    for role in ("labels", "regions", "atlas"):
        for path in paths.get(role, ()):
            try:
                names_beside(path, role != "labels", is_freesurfers=False)
            except InputError as error:
                visit.warnings.append(f"{error} The labels keep their numbers.")
    return options


def _outlines(files: list[File], drawn: list[File], filters: Filters) -> list[File]:
    """Choose one file for each outline. Two with one name, as from two raters, need a filter."""
    if (wanted := filters.get("regions", {})) is None:
        return []
    if wanted:
        usable = having(files, {"suffix": ["dseg", "mask", "roi"]})
        drawn = having(drawn, wanted) or having(usable, wanted)
    for role in () if wanted else ("mask", "labels"):
        if (filters.get(role) or {}).keys() & {"desc", "label"}:  # that filter names its own file
            drawn = [f for f in drawn if not having([f], _wanted(role, filters, role))]
    by_name = defaultdict(list)
    for file in sorted(drawn, key=lambda file: file.path.name):
        by_name[title_of(str(file.path))].append(file)
    return [file for rivals in by_name.values() for file in _one_image(rivals, "regions", set())]


def _one_image(files: list[File], role: str, varying: set[str]) -> list[File]:
    """Return the files if they differ only in the entities `varying`, and otherwise refuse them."""
    images = defaultdict(list)
    for file in sorted(files, key=lambda file: file.path):
        entities = {key: value for key, value in file.entities.items() if key not in varying}
        images[file.path.parent, file.path.suffix, *sorted(entities.items())].append(file)
    if len(images) < 2:
        return next(iter(images.values()), [])
    rivals = [image[0] for image in images.values()]
    keys = sorted({key for file in rivals for key in file.entities} - varying)
    differing = [key for key in keys if len({file.entities.get(key) for file in rivals}) > 1]
    mend = "Remove one, or name the folders to use as --derivatives"
    if differing:
        example = json.dumps({role: {key: rivals[0].entities.get(key) for key in differing}})
        mend = f"Choose in a --bids-filter-file, such as {example}"
    raise InputError(
        f"There are {len(rivals)} choices for the {role}: {listed(f.path for f in rivals)}. {mend}."
    )


def _parts(files: list[File], of: list[File], part: str | None) -> list[File]:
    """Find, for each file in `of`, the file of the same acquisition that has this BIDS `part`.

    The result is empty unless every file has a counterpart.
    """
    keys = {key for file in files for key in file.entities}
    found = [having(files, {k: f.entities.get(k) for k in keys} | {"part": part}) for f in of]
    return [each[0] for each in found] if all(found) else []
