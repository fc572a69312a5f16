"""The options of a scan. The command line, `pifon.load` and `phantom=file` follow from these."""

import os
from typing import Annotated, Any, Literal

from pydantic import (
    BeforeValidator,
    Field,
    FiniteFloat,
    NonNegativeFloat,
    PositiveFloat,
    model_validator,
)

from pifon.data.options import Options


def _as_text(path: Any) -> Any:
    return os.fspath(path) if isinstance(path, os.PathLike) else path


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | os.PathLike | int | float) else value


Address = Annotated[str, BeforeValidator(_as_text)]  # FILE or FILE:/dataset
Addresses = Annotated[list[Address], BeforeValidator(_as_list)]
AutoOrNo = Annotated[  # YAML reads `no` as false
    Literal["auto", "no"], BeforeValidator(lambda word: "no" if word is False else word)
]


def _option(meaning: str, metavar: str | None = None, default: Any = None, **more: Any) -> Any:
    return Field(default, description=meaning, json_schema_extra={"metavar": metavar}, **more)


class ScanOptions(Options):
    """The files of one scan, and what they do not say themselves."""

    b1: Addresses | None = _option("complex B1+, with the transmit phase; or its channels", "FILE")
    b1_map: Addresses | None = _option("a map of |B1+|, in any scale and on any grid", "FILE")
    magnitude: Addresses | None = _option("the former name of b1-map, which still works", "FILE")
    phase: Addresses | None = _option(
        "the phase, its echoes or repeats, a complex image, or a folder of DICOM files", "FILE"
    )
    real: Addresses | None = _option("with imaginary, a complex image in place of phase", "FILE")
    imaginary: Addresses | None = _option("that image's other part", "FILE")
    image: Addresses | None = _option("the phase's own image, or none; default: beside it", "FILE")
    mask: Address | None = _option(
        "the body; without it, a head's brain, or what has signal", "FILE"
    )
    labels: Address | None = _option("a tissue segmentation", "FILE")
    fractions: Addresses | None = _option("tissue probability maps, in place of labels", "FILE")
    regions: Addresses | None = _option("outlines, each of which gets a value of its own", "FILE")
    atlas: Address | None = _option("numbered parcels, which are tabulated and not fitted", "FILE")
    reference: Address | None = _option("an anatomical image", "FILE")
    fat_fraction: Address | None = _option("a map of it, from 0 to 1 or in percent", "FILE")
    registration: AutoOrNo = _option(
        "auto moves the reference onto the image; no keeps it, and the labels, in place",
        default="auto",
        alias="register",
    )
    phase_kind: Literal["transceive", "transmit", "relative"] | None = _option(
        "default: transceive for a phase, and transmit for b1; relative is for transmit channels"
    )
    phase_units: Literal["auto", "radians", "degrees", "milliradians", "siemens"] = _option(
        "the unit that the phase is stored in", default="auto"
    )
    phase_turn: PositiveFloat | None = _option("the stored value of one turn, for any unit", "N")
    echo_times: Annotated[list[NonNegativeFloat], BeforeValidator(_as_list)] | None = _option(
        "in ms, one for each phase; default: the sidecars'", "MS"
    )
    phase_increments: Annotated[list[FiniteFloat], BeforeValidator(_as_list)] | None = _option(
        "in degrees, one for each phase, if they are cycles of a balanced SSFP", "DEG"
    )
    combine_coils: bool = _option(
        "the fourth axis, or the files, are uncombined receive coils", default=False
    )
    conjugate: bool = _option("reverse the sign of the phase", default=False)
    frequency: float | None = _option("in Hz, such as 128e6; default: the sidecar's", "HZ")
    field_strength: float | None = _option("in tesla, in place of the frequency", "T")
    voxel_size: float | list[float] | None = _option("in mm: one side, or those along x y z", "MM")
    axes: str | None = _option("the order of the array's axes where no affine gives it: zyx, ...")

    @model_validator(mode="before")
    @classmethod
    def _under_the_new_name(cls, given: Any) -> Any:
        if not isinstance(given, dict) or not given.get("magnitude"):
            return given
        if given.get("b1_map"):
            raise ValueError("give the B1+ map as b1_map or as magnitude, and not as both")
        return given | {"b1_map": given["magnitude"], "magnitude": None}

    @property
    def addresses(self) -> list[str]:
        """Of every file that is named."""
        fields = type(self).model_fields
        files = [value for name, value in self if metavar_of(fields[name]) == "FILE" and value]
        return [address for value in files for address in _as_list(value) if address != "none"]


def metavar_of(field: Any) -> str | None:
    return field.json_schema_extra["metavar"]


SCAN_FIELDS = {field.alias or name: field for name, field in ScanOptions.model_fields.items()}
