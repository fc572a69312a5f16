"""Deciding whether a folder holds the run that is asked for.

Floats that NumPy derives differ in their last bits between CPU types. So the data are compared by a
few random projections, within a tolerance, and not by a hash.
"""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from pifon.data.errors import InputError
from pifon.data.measurement import Measurement
from pifon.data.voxels import finite_or_zero
from pifon.io.options import SCAN_FIELDS
from pifon.io.sidecar import sidecars_of
from pifon.io.volume import split_address
from pifon.methods.solved.options import SolvedOptions
from pifon.run.config import Config
from pifon.simulate.acquisition import Acquisition

# The blocks that say how a run is done. Before format 4 there were only the first four.
_METHOD = "seed", "variant", "network", "schedule", "optimizer", "scheduler", "callbacks"
# Defaults that have changed, by the format of run.json and by (block, key). Each pair holds the
# default at that time, or None if the key did not exist, and the present default.
_FORMER_DEFAULTS: dict[int, dict[tuple[str, str], tuple[Any, Any]]] = {
    1: {
        ("schedule", "steps"): (2500, 1600),
        ("schedule", "learning_rate"): (0.015, 0.025),
        ("schedule", "measured_batch"): (1024, 1536),
        ("schedule", "collocation_batch"): (512, 384),
        ("schedule", "array_steps"): (None, 2),
        ("schedule", "relieve_edges"): (None, True),
        ("schedule", "finishing"): (None, 0.4),
        ("network", "sharpen"): (None, True),
        ("variant", "most_voxels"): (600_000, 2_500_000),
    },
    2: {("schedule", "finishing"): (None, 0.4)},
}
_ADDED_KEYS: dict[str, Any] = {
    "resamplings": 0,
    "tissue_spread": 0.0,
    "family": None,
    "validation": 0.0,
    "loss_weights": {},
    "acquisition": {},
    "ep": {},
}
_ADDED_NESTED_KEYS: dict[str, dict[str, Any]] = {
    "acquisition": Acquisition().model_dump(),
    "b1": {"_target_": None},
    "ep": {"_target_": None},
}
_SAME_READERS = 3  # the format of run.json since which files are read as they are today
_WITH_EDGES = 4  # the format since which a signature has the edges of each resampled input
_PROJECTIONS = 4
_ROUNDING = 1e-9  # of the data's size: far above float64's rounding, and far below any noise
# The tolerance for a simulation. It can be loose, since the options identify a simulation, apart
# from any files that it reads.
_SOLVER = 1e-2
_PLACEMENT = 2e-4  # m, within which a registration repeats


def signature(measurement: Measurement) -> dict[str, list[float]]:
    """Summarize a measurement's grid and arrays in a few numbers, by which to recognize it.

    Each array gives its norm, and its projections on fixed random directions.
    """
    grid = measurement.grid
    kind = 2 if measurement.relative else measurement.transceive
    numbers = [measurement.frequency / 1e9, kind, *grid.shape, *grid.affine.flat]
    found = {"grid": _projected(np.array(numbers))}
    for name, array in measurement.arrays().items():
        if original := measurement.original(name):
            array = original.values
            found[f"{name} origin"] = original.affine[:3, 3].tolist()
            # The edges of the image's box show another voxel size or a rotation at full size.
            found[f"{name} edges"] = (original.affine[:3, :3] * array.shape[:3]).ravel().tolist()
        found[name] = _projected(array)
    return found


def _projected(array: np.ndarray) -> list[float]:
    """Return an array's norm, followed by its projections on fixed random directions."""
    rng = np.random.RandomState(0)
    values = finite_or_zero(array.ravel()).astype(float)
    projections = [values @ rng.uniform(-1, 1, len(values)) for _ in range(_PROJECTIONS)]
    return [float(np.linalg.norm(values)), *map(float, projections)]


def began_with(record: dict[str, Any]) -> int:
    """Return the format version of run.json in the release that began a run."""
    # Format 2 did not note that it went on with a run of format 1, which lacks this key.
    if record["format_version"] == 2 and "sharpen" not in record["configuration"]["network"]:
        return 1
    return int(record.get("began_with", record["format_version"]))


def as_begun(config: Config, record: dict[str, Any]) -> Config:
    """Restore the defaults of the release that began a run, so that the run can be continued.

    The configuration is returned unchanged if it differs from `record` in more than defaults.
    """
    if config.overwrite or not record:
        return config
    stored = record["configuration"]
    blocks = {name: dict(getattr(config, name)) for name in _METHOD[1:4]}
    for (block, key), (then, now) in _FORMER_DEFAULTS.get(began_with(record), {}).items():
        if blocks[block].get(key) == now and stored[block].get(key) == then:
            blocks[block][key] = then
            if then is None:
                del blocks[block][key]
    is_former = all(_agree(stored[name], values) for name, values in blocks.items())
    as_stored = {name: stored[name] for name in ("network", "schedule")}
    return config.model_copy(update=blocks | as_stored) if is_former else config


def is_same_run(record: dict[str, Any], path: Path, scan: Measurement, config: Config) -> bool:
    """Tell whether the record at `path` has this measurement and method, on any hardware."""
    if not record:
        return False
    stored = record["configuration"]
    now = config.model_dump(mode="json")
    simulated = now["phantom"].get("kind") != "file"
    blocks = (*_METHOD, "phantom", "noise") if simulated else _METHOD
    if not all(_agree(stored.get(block, {}), now[block]) for block in blocks):
        return False
    if "signature" in record:
        found = signature(scan)
        if record["format_version"] < _WITH_EDGES:
            found = {name: each for name, each in found.items() if not name.endswith("edges")}
        matches = _match(record["signature"], found, _SOLVER if simulated else _ROUNDING)
        # A corrected sidecar may change nothing but what the user must be told.
        codes = record.get("input_warning_codes", record.get("warning_codes", scan.warning_codes))
        matches &= [c for c in codes if c != "names"] == [
            c for c in scan.warning_codes if c != "names"
        ]
    else:
        matches = record["fingerprint"] == _format_1_hash(scan, stored)
    if matches or record["format_version"] >= _SAME_READERS:
        return matches
    # An earlier release read the same files differently, such as with another mask.
    return simulated or is_unchanged(record, path, config)


def has_same_method(record: dict[str, Any], config: Config) -> bool:
    """Tell whether a run has this configuration's seed, variant and settings."""
    return is_same_method(record["configuration"], as_begun(config, record).model_dump(mode="json"))


def is_same_method(one: dict[str, Any], other: dict[str, Any]) -> bool:
    """Tell whether two stored configurations have the same seed, variant and settings."""
    return all(_agree(one.get(block, {}), other.get(block, {})) for block in _METHOD)


def is_unchanged(record: dict[str, Any], path: Path, config: Config) -> bool:
    """Tell whether the record at `path` has these options, and is newer than their files."""
    stored = record["configuration"]
    now = config.model_dump(mode="json")
    addresses = config.scan_options().addresses
    blocks = [*_METHOD, "phantom", "noise"]
    is_newer = bool(addresses) and is_newer_than(path, addresses)
    return is_newer and all(_agree(stored.get(block, {}), now[block]) for block in blocks)


def is_newer_than(path: Path, addresses: list[str]) -> bool:
    """Tell whether `path` is newer than the images at `addresses` and all their sidecars.

    The answer is no if an image cannot be found.
    """
    try:
        images = [split_address(address)[0] for address in addresses]
    except InputError:  # it is gone, or a folder of DICOM files whose name is not stored
        return False
    inputs = [each.lstat() for image in images for each in (image.resolve(), *sidecars_of(image))]
    inputs += [each.stat() for image in images for each in sidecars_of(image) if each.exists()]
    return all(max(each.st_mtime, each.st_ctime) < path.stat().st_mtime for each in inputs)


def _agree(stored: Any, now: Any) -> bool:
    """Tell whether two configuration blocks agree. A missing key counts as its default."""
    defaults = {key: field.default for key, field in SCAN_FIELDS.items()}
    defaults |= SolvedOptions().model_dump() | _ADDED_KEYS

    def completed(block: Any) -> Any:
        if not isinstance(block, dict):
            return block
        block = defaults | block | {"published": None}
        nested = {
            key: added for key, added in _ADDED_NESTED_KEYS.items() if type(block[key]) is dict
        }
        return block | {key: added | block[key] for key, added in nested.items()}

    return bool(completed(stored) == completed(now))


def _match(stored: dict[str, list[float]], now: dict[str, list[float]], tolerance: float) -> bool:
    """Tell whether two signatures agree. `tolerance` is relative to each array's norm."""

    def close(name: str) -> bool:
        allowed = _PLACEMENT if name.endswith(("origin", "edges")) else tolerance * now[name][0]
        return np.allclose(stored[name], now[name], rtol=0, atol=allowed)

    return stored.keys() == now.keys() and all(map(close, now))


def _format_1_hash(scan: Measurement, config: dict[str, Any]) -> str:
    """Compute the hash by which format 1 of run.json identified a run."""
    settings = {block: config[block] for block in _METHOD[:4]}
    facts = [settings, scan.frequency, scan.transceive, scan.grid.shape]
    digest = hashlib.sha256(json.dumps(facts, sort_keys=True).encode())
    arrays = scan.arrays() | {"affine": scan.grid.affine}
    for name in ("mask", "labels", "phase", "magnitude", "reference", "affine"):
        if name in arrays:
            digest.update(name.encode() + arrays[name].tobytes())
    return digest.hexdigest()
