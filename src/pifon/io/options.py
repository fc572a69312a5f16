"""The options of a scan, which define the command line, `pifon.load` and `phantom=file`."""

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
    """Declare an option, with its help text and the placeholder that --help shows for its value."""
    return Field(default, description=meaning, json_schema_extra={"metavar": metavar}, **more)


class ScanOptions(Options):
    """The files of one scan, and the facts about it that the files may not state."""

    b1: Addresses | None = _option(
        "the complex transmit field B1+, with its transmit phase, or its transmit channels. It "
        "replaces --b1-map and --phase. A scanner's complex image belongs in --phase",
        "FILE",
    )
    b1_map: Addresses | None = _option(
        "the B1+ map: |B1+| in any scale and on any grid, or the two images of a double-angle "
        "pair. Without it, only the conductivity is mapped",
        "FILE",
    )
    magnitude: Addresses | None = _option(
        "the former name of --b1-map, which still works. The scanner's magnitude image belongs in "
        "--image",
        "FILE",
    )
    phase: Addresses | None = _option(
        "the phase image, which may be wrapped; several echoes or repeats of it; a complex image; "
        "or a folder of DICOM files",
        "FILE",
    )
    real: Addresses | None = _option(
        "the real part of a complex image. With --imaginary, it replaces --phase", "FILE"
    )
    imaginary: Addresses | None = _option(
        "the imaginary part of the complex image whose real part is --real", "FILE"
    )
    image: Addresses | None = _option(
        "the magnitude image of the same acquisition as the phase, which gives each voxel's noise "
        "and shows the anatomy. By default it is looked for beside the phase. Give 'none' to use "
        "no image",
        "FILE",
    )
    mask: Address | None = _option(
        "a mask of the voxels to reconstruct. By default this is the brain in a scan of a head, "
        "and otherwise all that gives signal",
        "FILE",
    )
    labels: Address | None = _option(
        "a tissue segmentation, with a whole number for each tissue and 0 for unlabelled voxels",
        "FILE",
    )
    fractions: Addresses | None = _option(
        "tissue probability maps, as several files or along a fourth axis. They replace --labels",
        "FILE",
    )
    regions: Addresses | None = _option(
        "outlines such as lesions, as masks or numbered images. Each gets its own conductivity, "
        "which is compared with the other side of the body",
        "FILE",
    )
    atlas: Address | None = _option(
        "an image of numbered parcels. Their values are tabulated, but they do not affect the fit",
        "FILE",
    )
    reference: Address | None = _option(
        "an anatomical image of the same subject, such as a T1-weighted scan, on any grid. It "
        "shows the fit where the tissue boundaries are",
        "FILE",
    )
    fat_fraction: Address | None = _option(
        "a map of fat / (water + fat), from 0 to 1, 100 or 1000", "FILE"
    )
    registration: AutoOrNo = _option(
        "'auto' (default) registers the anatomical image (--reference) rigidly to the magnitude "
        "image, and moves the labels with it. 'no' keeps both where their headers put them",
        default="auto",
        alias="register",
    )
    phase_kind: Literal["transceive", "transmit", "relative"] | None = _option(
        "'transceive' is the sum of the transmit and receive phases, which scanners measure, and "
        "is halved (default for --phase). 'transmit' is the phase of B1+ itself (default for "
        "--b1). 'relative' is for several transmit channels that share an unknown phase in each "
        "voxel"
    )
    phase_units: Literal["auto", "radians", "degrees", "milliradians", "siemens"] = _option(
        "the unit in which the phase is stored. 'auto' (default) finds it from the sidecar and "
        "from the values",
        default="auto",
    )
    phase_turn: PositiveFloat | None = _option(
        "the stored value that corresponds to 360 degrees, for a unit that --phase-units does not "
        "offer",
        "N",
    )
    echo_times: Annotated[list[NonNegativeFloat], BeforeValidator(_as_list)] | None = _option(
        "the echo time of each phase image, in ms. By default they come from the JSON sidecars",
        "MS",
    )
    phase_increments: Annotated[list[FiniteFloat], BeforeValidator(_as_list)] | None = _option(
        "the RF phase increment of each image of a phase-cycled balanced SSFP, in degrees", "DEG"
    )
    combine_coils: bool = _option(
        "treat the phase's files, or its fourth axis, as uncombined receive coils, and combine "
        "them",
        default=False,
    )
    conjugate: bool = _option(
        "reverse the sign of the phase, for data with the opposite sign convention, which give a "
        "negative conductivity",
        default=False,
    )
    frequency: float | None = _option(
        "the Larmor frequency in Hz, such as 128e6. By default it comes from the JSON sidecar", "HZ"
    )
    field_strength: float | None = _option(
        "the strength of B0 in tesla, from which the Larmor frequency is computed if --frequency "
        "is not given",
        "T",
    )
    voxel_size: float | list[float] | None = _option(
        "the voxel size in mm: one number, or three for x, y and z. By default it comes from the "
        "header",
        "MM",
    )
    axes: str | None = _option(
        "the direction of each of the array's axes, such as zyx, for a file that has no "
        "orientation. z is along the bore. The default is xyz"
    )

    @model_validator(mode="before")
    @classmethod
    def _under_the_new_name(cls, given: Any) -> Any:
        """Accept `magnitude` as the former name of `b1_map`."""
        if not isinstance(given, dict) or not given.get("magnitude"):
            return given
        if given.get("b1_map"):
            raise ValueError("give the B1+ map as b1_map or as magnitude, and not as both")
        return given | {"b1_map": given["magnitude"], "magnitude": None}

    @property
    def addresses(self) -> list[str]:
        """The addresses of all the files that the options name."""
        fields = type(self).model_fields
        files = [value for name, value in self if metavar_of(fields[name]) == "FILE" and value]
        return [address for value in files for address in _as_list(value) if address != "none"]


def metavar_of(field: Any) -> str | None:
    """Return the placeholder that --help shows for an option's value, such as FILE."""
    return field.json_schema_extra["metavar"]


SCAN_FIELDS = {field.alias or name: field for name, field in ScanOptions.model_fields.items()}
