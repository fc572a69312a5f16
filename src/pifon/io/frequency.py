"""The Larmor frequency, from the options or the sidecars."""

from typing import NamedTuple

from pifon.data.errors import InputError
from pifon.data.remarks import Remark
from pifon.io.volume import Volume
from pifon.physics.medium import PROTON_HZ_PER_TESLA

_HERTZ = {"Hz": 1.0, "MHz": 1e6, "tesla": PROTON_HZ_PER_TESLA}
_LOWEST, _HIGHEST = 1e6, 1.3e9  # Hz: 0.02 to 30 T


class _Claim(NamedTuple):
    """A frequency or field strength, with the option or sidecar key that states it."""

    source: str
    value: float
    unit: str

    def hertz(self, scan: str) -> float:
        """Convert the value to Hz, and refuse a frequency that no scanner has."""
        hertz = self.value * _HERTZ[self.unit]
        if not _LOWEST <= hertz <= _HIGHEST:
            raise InputError(
                f"{scan}: {self.source} is {self.value:g}, which is no scanner's frequency. Its "
                f"unit is {self.unit}: 128 MHz would be {128e6 / _HERTZ[self.unit]:.3g}."
            )
        return hertz


def find_frequency(
    frequency: float | None, field_strength: float | None, volumes: list[Volume]
) -> tuple[float, list[Remark]]:
    """Find the scan's Larmor frequency.

    The options take precedence over the sidecars. Among the sidecars, a frequency takes precedence
    over a field strength, and an earlier volume over a later volume.

    Args:
        frequency: The value of --frequency in Hz, or None.
        field_strength: The value of --field-strength in tesla, or None.
        volumes: The images whose sidecars are consulted, with the phase first.

    Returns:
        The frequency in Hz, and warnings about sources that disagree or cannot be read.
    """
    scan = volumes[0].address
    options = [("--frequency", frequency, "Hz"), ("--field-strength", field_strength, "tesla")]
    given = [_Claim(name, value, unit) for name, value, unit in options if value is not None]
    stored = []
    for volume in volumes:
        sidecar, path = volume.sidecar, volume.sidecar.source
        if sidecar.ImagingFrequency is not None:
            stored.append(_Claim(f"ImagingFrequency in {path}", sidecar.ImagingFrequency, "MHz"))
        if (tesla := sidecar.MagneticFieldStrength) is not None:
            stored.append(_Claim(f"MagneticFieldStrength in {path}", tesla, "tesla"))
    stored.sort(key=lambda claim: claim.unit == "tesla")  # a "3 T" magnet may have 2.89 T
    keys = ("", "ImagingFrequency", "MagneticFieldStrength")
    problems = [v.sidecar.problems[k] for v in volumes for k in keys if k in v.sidecar.problems]
    if problems and not given and not stored:
        raise InputError(f"{problems[0]} Correct the sidecar, or give --frequency in Hz.")
    if not given and not stored:
        raise InputError(
            f"{scan}: no frequency is known, since no JSON sidecar gives one. The conductivity "
            "depends on it. Put the image's .json file beside it, or give --frequency in Hz or "
            "--field-strength in tesla."
        )
    first, *others = given + stored
    hertz = first.hertz(scan)
    # Warn only if a whole sidecar is unreadable, or if a field strength has to stand in for an
    # unreadable ImagingFrequency.
    needed = keys[: 1 if given or first.unit == "MHz" else 2]
    lost = [v.sidecar.problems[k] for v in volumes for k in needed if k in v.sidecar.problems]
    return hertz, [Remark("sidecar-unreadable", text) for text in lost] + [
        Remark(
            "frequency",
            f"{other.source} is {other.value:g} {other.unit}, but {first.source} is used.",
        )
        for other in others
        if abs(other.value * _HERTZ[other.unit] / hertz - 1) > 0.1
    ]
