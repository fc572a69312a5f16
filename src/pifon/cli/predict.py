"""`pifon predict`."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from pifon.data.errors import InputError
from pifon.data.grid import Grid
from pifon.data.maps import Maps
from pifon.io.exports import write_nifti
from pifon.io.geometry import resample
from pifon.io.images import read_image
from pifon.io.result import Result, read_result, write_result
from pifon.io.volume import MOST_VOXELS
from pifon.report.summary import print_facts
from pifon.run.folder import CHECKPOINT, OUTPUTS, RECORD, locked


def execute(arguments: Namespace) -> None:
    """Sample a finished run on another grid, and write the maps as a new result."""
    result = read_result(arguments.run)
    out = arguments.out
    folder = arguments.run if arguments.run.is_dir() else arguments.run.parent
    if (out / RECORD).exists() or out.resolve() == folder.resolve():
        raise InputError(f"{out} is a run's folder. Choose another --out.")
    if any((out / name).exists() for name in OUTPUTS) and not arguments.overwrite:
        raise InputError(f"{out} holds a result. Choose another --out, or add --overwrite.")

    old = result.maps.grid
    shape, mapping = (
        _like(old, arguments.like) if arguments.like else _finer(old, arguments.voxel_size)
    )
    frame = old.nifti and old.nifti._replace(affine=(old.nifti.affine @ mapping).tolist())
    grid = Grid(shape, old.affine @ mapping, frame)
    if arguments.like and not arguments.no_move:
        mapping = np.linalg.inv(result.maps.registered(np.linalg.inv(mapping)))
    mask = resample(result.maps.mask, mapping, shape, order=0) > 0
    if not mask.any():
        raise InputError("The new grid holds none of the body.")
    if result.config["variant"]["name"] in ("simplified", "generalized"):
        maps = _from_networks(result, folder, grid, mask, mapping)
        how = "the trained networks"
    else:
        maps = _interpolated(result.maps, grid, mask, mapping)
        how = "linear interpolation"

    with locked(out):
        write_nifti(out, maps)
        stored = replace(maps, warnings=result.maps.warnings)
        write_result(out / "result.h5", result._replace(maps=stored))
    facts = [("Grid", " × ".join(map(str, shape))), ("Sampled by", how), ("Maps in", str(out))]
    print_facts(facts, result.maps.warnings)


def _finer(grid: Grid, voxel_size: list[float]) -> tuple[tuple[int, ...], np.ndarray]:
    """Give the shape of a grid with these voxels, and the map from its indices to the old ones."""
    if len(voxel_size) not in (1, 3) or not all(0.02 <= side <= 200 for side in voxel_size):
        raise InputError("--voxel-size is in mm: one number, or three for x y z.")
    old = np.array(grid.volume_shape)
    sides = np.broadcast_to(voxel_size, 3)[grid.nearest_axes] / 1e3
    ratio = np.where(old > 1, sides / grid.spacing, 1)
    new = np.round(old / ratio).clip(1)
    if new.prod() > MOST_VOXELS:
        raise InputError("That --voxel-size gives more than 2^27 voxels.")
    mapping = np.diag([*ratio, 1])
    mapping[:3, 3] = ((old - 1) - ratio * (new - 1)) / 2
    return tuple(map(int, new[: len(grid.shape)])), mapping


def _like(grid: Grid, address: str) -> tuple[tuple[int, ...], np.ndarray]:
    other = read_image(address).grid
    if other is None or grid.nifti is None:
        raise InputError(f"--like needs {address} and the run's input to be NIfTI.")
    return other.shape, np.linalg.solve(grid.nifti.in_metres(), other.affine)


def _from_networks(
    result: Result, folder: Path, grid: Grid, mask: np.ndarray, mapping: np.ndarray
) -> Maps:
    """Sample the run's trained networks at the new grid's voxels."""
    from pifon.methods.pinn.maps import values_at
    from pifon.methods.pinn.preparation import restored

    trained = result.maps.grid.xyz
    to_trained = np.linalg.solve(trained.affine, result.maps.grid.affine @ mapping)
    indices = (
        np.argwhere(mask.reshape(grid.volume_shape)) @ to_trained[:3, :3].T + to_trained[:3, 3]
    )
    positions = (indices * trained.spacing)[:, trained.active]
    return values_at(restored(folder / CHECKPOINT), positions).on_voxels(grid, mask)


def _interpolated(maps: Maps, grid: Grid, mask: np.ndarray, mapping: np.ndarray) -> Maps:
    """Interpolate the run's maps at the new grid's voxels."""

    def move(array: np.ndarray) -> np.ndarray:
        if array.ndim > maps.mask.ndim:
            return np.stack([move(channel) for channel in np.moveaxis(array, -1, 0)], -1)
        if np.iscomplexobj(array):
            return move(array.real) + 1j * move(array.imag)
        return resample(array, mapping, grid.shape, order=1)

    return replace(
        replace(
            maps, labels=None, regions=None, atlas=None, anatomy=None, registration=None, history=[]
        ).moved(grid, move),
        mask=mask,
    )
