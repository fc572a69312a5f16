"""What the JSON files beside an image say of the scan, in the terms of BIDS."""

import json
import os
import re
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, Field, ValidationError

from pifon.io.text import read_text

_DIXON_PHASES = re.compile(r"(?<![A-Z])(IN|OPP|OPPOSED|OUT|OUT[ _-]?OF)[ _-]?PHASE")


def _no_flag(value: Any) -> Any:
    """Refuse true and false, which pydantic would otherwise accept as numbers."""
    if isinstance(value, bool):
        raise ValueError("it should be a number")
    return value


def _words(value: Any) -> Any:
    """Split a DICOM list into upper-case words, whatever joins them. IN_PHASE stays one word."""
    text = "\\".join(map(str, value)) if isinstance(value, list) else value
    if not isinstance(text, str):
        return text
    return re.findall(r"[A-Z0-9]+", _DIXON_PHASES.sub(" DIXONPHASE ", text.upper()))


Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_no_flag)]
Words = Annotated[tuple[str, ...], BeforeValidator(_words)]


class Sidecar(BaseModel, frozen=True, str_strip_whitespace=True):
    """The sidecar keys that pifon reads. The patient's keys are only compared, and never stored."""

    ImagingFrequency: Number | None = None  # MHz
    MagneticFieldStrength: Number | None = None  # T
    PatientID: str = ""
    StudyInstanceUID: str = ""
    Type: str = ""  # of a mask
    Manufacturer: str = ""
    Units: str = ""
    ImageType: Words = ()
    ScanningSequence: Words = ()
    SequenceVariant: Words = ()
    MRAcquisitionType: str = ""
    SequenceName: str = ""
    PulseSequenceName: str = ""
    InternalPulseSequenceName: str = ""
    PulseSequenceType: str = ""
    PulseSequenceDetails: str = ""
    SeriesDescription: str = ""
    SeriesNumber: int | None = None
    EchoTime: Number | list[Number] | None = None  # s
    EchoTime1: Number | None = None  # s: of a phase difference, or the first of several echoes
    EchoTime2: Number | None = None
    RepetitionTime: Number | None = None  # s
    FlipAngle: Number | None = None  # degrees
    CoilCombinationMethod: str = ""
    ReceiveCoilName: str = ""
    CoilString: str = ""
    SpacingBetweenSlices: Number | None = None  # mm
    SliceThickness: Number | None = None  # mm
    LabelMap: list[str] = []  # of probability maps along a fourth axis

    coil: str = ""  # its name, if this is the image of one receive coil among several
    stack_time: float | None = None  # s: the one EchoTime of a file that has several images
    name: str = ""  # of the image, without its folder and its extension
    source: str = "the sidecar"  # the sidecar's name in messages
    # For each bad key, why it was ignored. A file that cannot be read at all has the key "".
    problems: dict[str, str] = {}

    def describes(self, pattern: str, by_operator: bool = True) -> bool:
        """Tell whether a regular expression matches any of the sequence's names.

        With `by_operator`, the series description that the operator typed is searched too.
        """
        names = [self.SequenceName, self.PulseSequenceName, self.InternalPulseSequenceName]
        names += [self.PulseSequenceType, self.PulseSequenceDetails]
        if by_operator:
            names.append(self.SeriesDescription)
        return bool(re.search(pattern, " ".join(names), re.I))


def read_sidecar(image: Path) -> Sidecar:
    """Read and merge all the sidecars that apply to an image.

    A bad value raises no error, since it may never be needed. It is noted in `problems`.
    """
    values: dict[str, Any] = {}
    problems, paths = {}, sidecars_of(image)
    keys = {name.lower(): name for name in Sidecar.model_fields if name[0].isupper()}
    for path in paths:
        if not path.exists():
            problems[""] = dangling(path)
            continue
        try:
            content = json.loads(read_text(path))
            given = {keys.get(key.strip().lower()): value for key, value in content.items()}
        except (ValueError, AttributeError) as error:
            cause = error if isinstance(error, ValueError) else "it holds no keys"
            problems[""] = f"{path} is not valid JSON: {cause}."
            continue
        for key, value in given.items():
            if key is None or value in (None, "n/a"):
                continue
            try:
                Sidecar.model_validate({key: value})
                values[key] = value
            except ValidationError as error:
                values.pop(key, None)
                problems[key] = f"{path}: {key} cannot be used. {error.errors()[0]['msg']}."
    source = str(paths[-1]) if paths else ""
    return Sidecar(**values, name=stem_of(image), source=source, problems=problems)


def dangling(link: Path) -> str:
    """Return the message for a symbolic link whose target is missing."""
    return (
        f"{link} is a dangling link, and has no content. Fetch it, as with datalad get or git "
        "annex get."
    )


def stem_of(image: Path) -> str:
    """Give a file's name without its suffix, and without any .gz."""
    return re.sub(r"(\.\w+)(\.gz)?$", "", image.name, flags=re.I)


def sidecars_of(image: Path) -> list[Path]:
    """List an image's sidecars by the inheritance principle of BIDS, the most general first."""
    stem = stem_of(image)
    spellings = [image.with_name(f"{stem}.{suffix}") for suffix in ("json", "JSON", "Json")]
    own = next(filter(os.path.lexists, spellings), spellings[0])
    folders = list(image.absolute().parents)
    root = next((f for f in folders if (f / "dataset_description.json").is_file()), None)
    inherited = []
    if root is not None:
        *entities, suffix = stem.split("_")
        for folder in folders[folders.index(root) :: -1]:
            for path in sorted(folder.glob("*.[jJ][sS][oO][nN]"), key=lambda path: len(path.name)):
                *given, given_suffix = path.stem.split("_")
                if given_suffix == suffix and set(given) <= set(entities):
                    inherited.append(path)
    inherited = [path for path in inherited if path != own.absolute()]
    return [*inherited, own] if os.path.lexists(own) else inherited


def image_beside(phase: Path) -> Path | None:
    """Find the magnitude image beside a phase image, as dcm2niix or BIDS name it, if it exists."""
    name = re.sub(r"(?i)_ph(?=\.nii(\.gz)?$)", "", phase.name).replace("part-phase", "part-mag")
    return (
        phase.with_name(name)
        if name != phase.name and os.path.lexists(phase.with_name(name))
        else None
    )
