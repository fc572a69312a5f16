"""Telling the kind of an image and of its sequence, from its sidecar and its file's name.

Every reader uses these functions. The vendors' terms are spelled as dcm2niix writes them.
tests/io/sidecar_kinds.tsv lists the real cases.
"""

import re
from typing import Literal, NamedTuple

from pifon.io.sidecar import Sidecar

Family = Literal["spin echo", "balanced", "gradient echo", "unknown"]

_SPIN_ECHO = r"spin[_ -]?echo|epse|ep_b\d|ep2d_(diff|se)|dwise|seepi|grase|\btse|\bspc|epi_dti"
_BALANCED = r"tru[e_ ]?fi|tfi|fiesta|b-?ffe|b-?tfe|bssfp|balanced|ciss|true ?ssfp"
_GRADIENT_ECHO = r"gradient[_ -]?echo|spgr|flash|\bgre|f[lm][23]d|ffe|tfe|epfid|feepi|b0|mp-?2?rage"
_LONGEST_BALANCED = 0.02  # s: the longest TR of a balanced SSFP, whose bands then lie 50 Hz apart
_ULTRASHORT = 2e-4  # s: below this TE, B0 has had no time to change the phase
_BY_UNITS = {
    "B0 field map": {"hz", "khz", "rad/s", "t", "mt", "tesla"},
    "B1+ map": {"ut", "μt"},
    "susceptibility or field map": {"ppm", "ppb"},
    "velocity map": {"cm/s", "mm/s", "m/s"},
    "relaxation map": {"s", "ms", "1/s"},
}
_BY_IMAGE_TYPE = {  # the first that matches
    "diffusion map": {"ADC", "FA", "TENSOR", "TRACEW"},
    "B0 field map": {"FIELDMAP", "FIELDMAPHZ", "FIELD", "B0", "B0MAP"},
    "phase difference": {"PHASEDIFF"},
    "velocity map": {"VELOCITY", "FLOW", "PCA"},
    "filtered, susceptibility-weighted image": {"SWI", "QSM"},
    "phase": {"P", "PHASE"},
    "B1+ map": {"B1", "B1MAP", "FLIP"},
    "real part": {"REAL", "R"},
    "imaginary part": {"IMAGINARY", "I"},
    "magnitude image": {"M", "MAGNITUDE"},
}
_DIXON = {"DIXONPHASE", "WATER", "FAT", "W", "F", "IP", "OP", "FF"}  # all are magnitudes
_BY_NAME = {  # patterns in the file names of BIDS and dcm2niix
    "phase difference": r"_phasediff$",
    "B0 field map": r"_fieldmap$",
    "real part": r"_part-real_|_real$",
    "imaginary part": r"_part-imag_|_imaginary$",
    "magnitude image": r"_part-mag_(?!TB1map)|_acq-anat.*_TB1TFL$|_magnitude\d?$",
}


class Kind(NamedTuple):
    """What an image shows, and the evidence for that in its sidecar or its name."""

    part: str  # "phase", "magnitude image", ..., or "unknown"
    evidence: str = ""

    def __str__(self) -> str:
        return f"{'an' if self.part[0] == 'i' else 'a'} {self.part} ({self.evidence})"


def kind_of(sidecar: Sidecar, alone: bool = True) -> Kind:
    """Decide what an image shows, such as a phase or a B0 map, from its sidecar and its name.

    `alone` says that the image comes without other echoes.
    """
    for part, units in _BY_UNITS.items():
        if sidecar.Units.lower() in units:
            return Kind(part, f"Units is {sidecar.Units}")
    types = set(sidecar.ImageType)
    found = [
        Kind(p, f"ImageType has {min(w & types)}") for p, w in _BY_IMAGE_TYPE.items() if w & types
    ]
    if types & _DIXON and "P" not in types:
        found.insert(0, Kind("magnitude image of water, fat or both", "by its ImageType"))
    found += [
        Kind(p, "by its name") for p, name in _BY_NAME.items() if re.search(name, sidecar.name)
    ]
    kind = next(iter(found), Kind("unknown"))
    if kind.part not in ("phase", "unknown") or family_of(sidecar) in ("spin echo", "balanced"):
        return kind
    # dcm2niix gives EchoTime1 and EchoTime2 to each echo of any Siemens scan that has several.
    is_subtracted = sidecar.EchoTime in (None, sidecar.EchoTime2) and alone
    if sidecar.EchoTime1 is not None and (is_subtracted or sidecar.describes("fm2d")):
        return Kind("phase difference", "it has EchoTime1, and shows B0")
    if alone and sidecar.describes(r"field[_ -]?map|b0[_ -]?map|fm2d"):
        return Kind("B0 field map", "by the sequence's name")
    return kind


def family_of(sidecar: Sidecar) -> Family:
    """Classify the sequence as a spin echo, a balanced SSFP, a gradient echo, or unknown.

    The sequence's own names count most, then DICOM's codes, and then what the operator typed.
    """
    sequence, variant = set(sidecar.ScanningSequence), set(sidecar.SequenceVariant)

    def is_named(pattern: str) -> bool:
        return sidecar.describes(pattern, by_operator=False)

    if is_named(_BALANCED):
        return "balanced"
    if "SE" in sequence or "DIFFUSION" in sidecar.ImageType or is_named(_SPIN_ECHO):
        return "spin echo"
    if "SP" in variant or "EP" in sequence or is_named("ffe|tfe"):
        return "gradient echo"
    if sidecar.describes(_BALANCED) or ("SS" in variant and _has_balanced_timing(sidecar)):
        return "balanced"
    if sequence & {"GR", "GRADIENT"} or sidecar.describes(_GRADIENT_ECHO):
        return "gradient echo"
    return "spin echo" if sidecar.describes(_SPIN_ECHO + "|dti|dwi") else "unknown"


def _has_balanced_timing(sidecar: Sidecar) -> bool:
    """Tell whether TR is short and TE is half of TR, as far as the sidecar gives these times.

    A steady state alone does not show a balanced sequence: Philips's FFE has a steady state too.
    """
    echo, repetition = sidecar.EchoTime, sidecar.RepetitionTime
    if repetition is None:
        return "philips" not in sidecar.Manufacturer.lower()
    is_centred = not isinstance(echo, float) or abs(echo / (repetition or 1) - 0.5) < 0.08
    return repetition < _LONGEST_BALANCED and is_centred


def holds_b0(sidecar: Sidecar) -> bool:
    """Tell whether the sequence leaves the B0 offset in the phase of an echo."""
    is_ultrashort = isinstance(sidecar.EchoTime, float) and sidecar.EchoTime < _ULTRASHORT
    return family_of(sidecar) == "gradient echo" and not is_ultrashort


def coil_of(sidecar: Sidecar) -> str:
    """Return the receive coil's name, from the DICOM tag, the BIDS file name or the sidecar."""
    entity = re.search(r"(?:^|_)coil-([^_]+)", sidecar.name)
    return sidecar.coil or (entity[1] if entity else sidecar.CoilString)


def is_of_an_array(sidecar: Sidecar) -> bool:
    """Tell whether a receive array's coils were combined without the body coil's phase."""
    is_combined = re.search("adaptive|sum of squares", sidecar.CoilCombinationMethod, re.I)
    is_volume_coil = re.fullmatch(r"body|bc|(tx_?rx|cp)_?head", sidecar.ReceiveCoilName, re.I)
    return bool(is_combined and not is_volume_coil)


def is_anatomical(sidecar: Sidecar) -> bool:
    """Tell whether the file or its sequence is named as an anatomical image, not as a B1+ map."""
    if re.search(r"_acq-anat.*_TB1TFL$|_T[12]w$", sidecar.name):
        return True
    return sidecar.describes(rf"mp2?rage|t[12]w|flair|{_BALANCED}") and not sidecar.describes("b1")
