"""How a scan was acquired, in words and numbers that may be published. It holds no free text."""

import re
from typing import Any

from pifon.io.kinds import family_of
from pifon.io.options import ScanOptions
from pifon.io.volume import Volume

_VENDORS = {
    "siemens": "Siemens",
    "philips": "Philips",
    r"\bge\b|general electric": "GE",
    "canon|toshiba": "Canon",
    "uih|united imaging": "United Imaging",
    "bruker": "Bruker",
}


def protocol_of(phases: list[Volume], options: ScanOptions) -> dict[str, Any]:
    """List what the phase's sidecars and the options tell. Times are in ms."""
    sidecar = phases[0].sidecar
    stored = [volume.sidecar.EchoTime for volume in phases]
    times = options.echo_times or [1e3 * time for time in stored if isinstance(time, float)]
    vendors = [
        name for words, name in _VENDORS.items() if re.search(words, sidecar.Manufacturer, re.I)
    ]
    family = "balanced" if options.phase_increments else family_of(sidecar)
    known = {
        "manufacturer": next(iter(vendors), None),
        "sequence": {"balanced": "balanced SSFP", "unknown": None}.get(family, family),
        "dimensions": {"2D": "2D", "3D": "3D"}.get(sidecar.MRAcquisitionType.upper()),
        "echo_times": sorted({round(time, 2) for time in times}),
        "repetition_time": sidecar.RepetitionTime and round(1e3 * sidecar.RepetitionTime, 2),
        "flip_angle": sidecar.FlipAngle,
        "phase_cycles": len(options.phase_increments or ()),
    }
    return {key: value for key, value in known.items() if value}
