"""Warnings and the titles of findings. Their words may change; their codes are stable."""

from typing import Literal, Self

Code = Literal[
    # Warnings about the files.
    "geometry",
    "frequency",
    "sidecar-unreadable",
    "option-contradicts-sidecar",
    "wrong-kind-of-image",
    "other-patient",
    "image-unused",
    "phase-unit",
    "mask",
    "labels-lost",
    "registration",
    "names",
    "b1-map",
    "weak-channel",
    # Warnings about the phase.
    "single-echo",
    "echoes",
    "fat",
    "flat-phase",
    "receive-array",
    "virtual-coil",
    "bands",
    "fringe-line",
    "noise-in-mask",
    "alternating-slices",
    "slice-offsets",
    "few-slices",
    "high-field",
    "few-channels",
    # Warnings about the method and its maps.
    "input-unused",
    "networks-on-anatomy",
    "coarsened",
    "interpolated-b1-map",
    "guide-does-not-fit",
    "guide-has-more",
    "misregistered",
    "mirrored",
    "undetermined",
    "uncertain-level",
    "implausible-value",
    "no-fat-fraction",
    "misfit",
    "not-converged",
    "protocols-differ",
    # Findings.
    "other-side",
    "anatomy",
    "guides",
    "no-guides",
    "departures-not-sought",
    "shift",
    "k-space",
    "ramp",
    "outliers",
    "modelled-magnitude",
    "may-be-missed",
    "compartment",
    "block",
    "resolution",
    "edges",
    "finish",
    "resampling",
    # Text without a code: from an earlier release, or from a method that gives plain strings.
    "other",
]


class Remark(str):
    """Text that a script can tell by its `code`."""

    __slots__ = ("code",)
    code: Code

    def __new__(cls, code: Code, text: str) -> Self:
        remark = super().__new__(cls, text)
        remark.code = code
        return remark

    def __reduce__(self) -> tuple[type, tuple[Code, str]]:
        return Remark, (self.code, str(self))


def code_of(text: str) -> Code:
    """Return the code of a `Remark`, or "other" for a plain string."""
    return text.code if isinstance(text, Remark) else "other"
