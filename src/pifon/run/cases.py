"""From the `phantom` and `noise` blocks to a measurement, with its truth where that is known."""

from pkgutil import resolve_name

from pifon.data.case import Case
from pifon.data.errors import InputError
from pifon.data.options import parse
from pifon.preprocess.reading.scan import read_scan
from pifon.run.config import Config
from pifon.simulate.phantom import Noise, degrade

# Each is the `Options` of one `phantom.kind`, with a `build` method that gives a `Phantom`.
PHANTOMS = {
    "mie": "pifon.simulate.mie:MiePhantom",
    "voxels": "pifon.simulate.voxels:VoxelPhantom",
    "head": "pifon.simulate.head:HeadPhantom",
    "torso": "pifon.simulate.torso:TorsoPhantom",
    "random": "pifon.simulate.random_body:RandomPhantom",
    "saline": "pifon.simulate.saline:SalinePhantom",
}


def make_case(config: Config) -> Case:
    """Read or simulate what the configuration asks for."""
    noise = parse(Noise, config.noise, "noise.")
    kind = config.phantom.get("kind")
    if kind == "file":
        return Case(degrade(read_scan(config.scan_options()), noise, config.seed))
    if kind not in PHANTOMS:
        raise InputError(f"phantom.kind={kind} is none of: file, {', '.join(PHANTOMS)}.")
    phantom = parse(resolve_name(PHANTOMS[kind]), config.phantom_options(), "phantom.").build()
    return phantom.scan(noise, config.seed)
