"""result.h5: the maps with their geometry, units and provenance."""

import json
from dataclasses import replace
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from pifon import __version__
from pifon.data.errors import InputError
from pifon.data.grid import Grid, NiftiFrame
from pifon.data.legend import Legend
from pifon.data.maps import ErrorParts, Maps
from pifon.data.on_grid import as_motion
from pifon.data.remarks import Code, Remark, code_of
from pifon.io.atomic import write_atomically

FORMAT_VERSION = 4  # docs/architecture.md says what earlier formats lack
UNITS = {
    "conductivity": "S/m",
    "conductivity_sd": "S/m",
    "permittivity": "relative",
    "permittivity_sd": "relative",
    "b1plus": "as the input's magnitude",
    "phase": "rad",
    "weight": "from 0 to 1",
    "departure": "standard deviations",
    "fat_fraction": "from 0 to 1",
    "labels": "as given",
    "regions": "as given",
    "atlas": "as given",
    "anatomy": "as the image's",
    "mask": "true inside the body",
}
UNCERTAINTY = (
    "Standard deviations and 95 % intervals cover noise, partial volumes and model error. They "
    "are checked on simulated heads, and not validated in vivo."
)
_TABLES = "tissues", "region_values", "compartments", "departures"


class Result(NamedTuple):
    """What result.h5 holds."""

    maps: Maps
    frequency: float  # Hz
    config: dict[str, Any]


def write_result(path: Path, result: Result) -> None:
    """Write the maps, their tables and their provenance to an HDF5 file, atomically."""
    maps, buffer = result.maps, BytesIO()
    with h5py.File(buffer, "w") as file:
        file.attrs.update(
            format_version=FORMAT_VERSION,
            pifon_version=__version__,
            frequency=result.frequency,
            affine=maps.grid.affine,
            voxel_size=maps.grid.spacing,
            units=json.dumps(
                {"frequency": "Hz", "affine": "m", "registration": "m", "voxel_size": "m"} | UNITS
            ),
            configuration=json.dumps(result.config),
            warnings=json.dumps(maps.warnings),
            warning_codes=json.dumps(maps.warning_codes),
            findings=json.dumps(maps.findings),
            legend=json.dumps(maps.legend.stored()),
            protocol=json.dumps(dict(maps.protocol)),
            errors=json.dumps({key: each._asdict() for key, each in maps.errors.items()}),
            finding_codes=json.dumps([code_of(title) for title, _ in maps.findings]),
        )
        if maps.grid.nifti is not None:
            file.attrs["nifti"] = json.dumps(maps.grid.nifti._asdict())
        for name, array in maps.arrays().items():
            file.create_dataset(name, data=array).attrs["units"] = UNITS[name]
        for name in _TABLES:
            if rows := getattr(maps, name):
                table = file.create_group(name)
                table.attrs.update(uncertainty=UNCERTAINTY, columns=json.dumps(list(rows[0])))
                table.update({key: [row[key] for row in rows] for key in rows[0]})
        if maps.registration:
            file.attrs["registration"] = maps.registration
        if maps.history:
            file.attrs["history"] = json.dumps(maps.history)
    write_atomically(path, buffer.getvalue())


def read_result(path: Path) -> Result:
    """Read a result, given the path of its result.h5 or of its run's folder."""
    path = path / "result.h5" if path.is_dir() else path
    if not path.is_file():
        raise InputError(f"{path}: no such file. Name the folder of a finished run.")
    try:
        with h5py.File(path) as file:
            attrs = dict(file.attrs)
            check_version(attrs["format_version"], FORMAT_VERSION, path)
            arrays: dict[str, Any] = {k: np.asarray(file[k]) for k in UNITS if k in file}
            arrays |= {name: _read_table(file[name]) for name in _TABLES if name in file}
        frame = NiftiFrame(**json.loads(attrs["nifti"])) if "nifti" in attrs else None
        maps = Maps(
            grid=Grid(arrays["mask"].shape, attrs["affine"], frame),
            legend=Legend.restored(json.loads(attrs.get("legend", "{}"))),
            errors={k: ErrorParts(**v) for k, v in json.loads(attrs.get("errors", "{}")).items()},
            history=json.loads(attrs.get("history", "[]")),
            registration=as_motion(attrs["registration"]) if "registration" in attrs else None,
            findings=tuple(
                (Remark(code, title), text) for code, (title, text) in _coded(attrs, "finding")
            ),
            warnings=tuple(Remark(code, text) for code, text in _coded(attrs, "warning")),
            **arrays,
        )
        result = Result(maps, float(attrs["frequency"]), json.loads(attrs["configuration"]))
        protocol = json.loads(attrs.get("protocol", "{}")) or _protocol_of(result, attrs)
        return result._replace(maps=replace(maps, protocol=protocol))
    except (OSError, KeyError) as error:
        raise InputError(f"{path} is damaged, or is not a result of pifon: {error}") from None


def _protocol_of(result: Result, attrs: dict[str, Any]) -> dict[str, Any]:
    """Rebuild what can be known of the protocol for formats 1 to 3, which do not store it."""
    return {
        "frequency": round(result.frequency / 1e6, 6),
        "voxel_size": (1e3 * result.maps.grid.xyz.spacing).round(2).tolist(),
        "variant": result.config.get("variant", {}).get("name", "unknown"),
        "version": str(attrs.get("pifon_version", "unknown")),
    }


def _coded(attrs: dict[str, Any], name: str) -> list[tuple[Code, Any]]:
    """Pair each stored warning or finding with its code, which is "other" in formats 1 and 2."""
    items = json.loads(attrs.get(f"{name}s", "[]"))
    codes = json.loads(attrs.get(f"{name}_codes", "[]")) or ["other"] * len(items)
    return list(zip(codes, items, strict=True))


def _read_table(group: h5py.Group) -> list[dict[str, Any]]:
    names = json.loads(group.attrs["columns"])
    rows = zip(*(group[name][()].tolist() for name in names), strict=True)
    return [dict(zip(names, row, strict=True)) for row in rows]


def check_version(found: int, known: int, path: Path) -> None:
    """Refuse a stored file that a later release wrote."""
    if found > known:
        raise InputError(
            f"{path} has format version {found}, and this pifon reads up to {known}. Upgrade pifon."
        )
