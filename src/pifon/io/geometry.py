"""The scan's grid, and bringing other images onto it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from pifon.data.errors import InputError
from pifon.data.grid import Grid, is_reordering
from pifon.data.image import Image
from pifon.data.remarks import Remark
from pifon.data.voxels import nearest_index
from pifon.io.volume import Volume

_SMALLEST, _LARGEST = 0.05e-3, 0.2  # m: the range of plausible voxel sizes
_ROUNDED = 0.03  # the relative error that rounding may give a length in a sidecar


def find_grid(
    volume: Volume, voxel_size: Sequence[float], axes: str | None
) -> tuple[Grid, list[Remark]]:
    """Build the scan's grid from the image's header and from the options.

    Args:
        volume: The image whose voxels the grid describes.
        voxel_size: The values of --voxel-size in mm, or an empty sequence.
        axes: The value of --axes, such as "zyx", or None.

    Returns:
        The grid, and warnings about its geometry.
    """
    shape, geometry, grid, warnings = volume.array.shape, volume.geometry, None, []
    if geometry is not None:
        grid = Grid(shape, geometry.scanner.in_metres(), geometry.frame)
        if geometry.singular and not voxel_size:
            raise InputError(
                f"{volume.address} has a singular affine. Give --voxel-size and --axes."
            )
        if not voxel_size:
            if geometry.warning:
                warnings.append(f"{volume.address} {geometry.warning}")
            warnings += _against_sidecar(volume, grid)
    if axes is not None and (len(set(axes) & set("xyz")) != len(axes) or len(axes) < len(shape)):
        raise InputError(f"{volume.address}: --axes {axes} must name each axis once, as in zyx.")
    sides = _sides(volume, voxel_size, axes or "xyz")
    oriented = geometry is not None and geometry.frame.code > 0
    if grid is None:
        if sides is None:
            raise InputError(f"{volume.address} has no voxel size. Give --voxel-size in mm.")
        grid = Grid.regular(shape, sides, axes or "xyz")
    elif axes and not oriented:
        stored = grid.spacing[np.argsort(list(dict.fromkeys(axes + "xyz")))]
        grid = replace(
            Grid.regular(shape, stored if sides is None else sides, axes), nifti=grid.nifti
        )
    elif sides is not None:
        stretch = sides[grid.nearest_axes] / grid.spacing
        if not np.allclose(stretch, 1, rtol=1e-3):
            warnings.append(f"--voxel-size replaces the header's {_in_mm(grid.xyz.spacing)}.")
        grid = replace(grid, affine=grid.affine * [*stretch, 1])
    if axes and oriented:
        warnings.append("--axes is not used, since the header's affine gives the orientation.")
    if not axes and not oriented:
        warnings.append(
            "Nothing gives the array's orientation, so its axes are taken as x, y, z. If they are "
            "not, give --axes: EPTlib's files are zyx."
        )
    _check(volume.address, grid)
    return grid, [Remark("geometry", text) for text in warnings]


def _against_sidecar(volume: Volume, grid: Grid) -> list[str]:
    """Return a warning if the header's voxel size contradicts the sidecar's slice spacing.

    Slices may have gaps between them, so their thickness only bounds their spacing.
    """
    sidecar, sides = volume.sidecar, 1e3 * grid.spacing
    if spacing := sidecar.SpacingBetweenSlices:
        key, value = "SpacingBetweenSlices", spacing
        agrees = np.isclose(sides, spacing, rtol=_ROUNDED).any()
    elif thickness := sidecar.SliceThickness:
        key, value = "SliceThickness", thickness
        agrees = np.any((sides > (1 - _ROUNDED) * thickness) & (sides <= 1.5 * thickness))
    else:
        return []
    warning = (
        f"{key} in {sidecar.source} is {value:g} mm, but the header's voxels of "
        f"{_in_mm(grid.spacing)} are used. If those are wrong, so is σ: give --voxel-size."
    )
    return [] if agrees or len(grid.active) < 3 else [warning]


def _sides(volume: Volume, voxel_size: Sequence[float], axes: str) -> np.ndarray | None:
    """Convert --voxel-size to three sides in m along x, y, z, or to None if it is not given."""
    sides = list(voxel_size)
    if len(sides) == 2 and volume.array.ndim == 2:  # a slice's thickness does not matter
        sides.insert("xyz".index((set("xyz") - set(axes[:2])).pop()), max(sides))
    if len(sides) not in (0, 1, 3):
        raise InputError(f"{volume.address}: --voxel-size takes one number, or three for x y z.")
    return np.broadcast_to(sides, 3) / 1e3 if sides else None


def _check(address: str, grid: Grid) -> None:
    """Refuse a grid whose voxel size is implausible, or whose axes are not perpendicular."""
    if not np.all((grid.spacing >= _SMALLEST) & (grid.spacing <= _LARGEST)):
        raise InputError(
            f"{address}: a voxel size of {_in_mm(grid.spacing)} is in the wrong unit. "
            "--voxel-size is in mm (2, not 0.002), and overrides a header's."
        )
    directions = grid.affine[:3, :3] / grid.spacing
    if not np.allclose(directions.T @ directions, np.eye(3), atol=0.01):
        raise InputError(f"{address} has a sheared affine. Resample it onto perpendicular axes.")


def _in_mm(spacing: np.ndarray) -> str:
    return " × ".join(f"{1e3 * side:.4g}" for side in spacing) + " mm"


def is_placed_by_scanner(volume: Volume, target: Volume) -> bool:
    """Tell whether two images must be matched by their qforms, which hold the scanner's frame.

    That is so if the sform of only one image has been aligned to something else.
    """
    one, other = volume.geometry, target.geometry
    if not (one and other):
        return False
    return one.frame.code != other.frame.code and one.scanner.code == other.scanner.code


def index_map(volume: Volume, target: Volume) -> np.ndarray | None:
    """Return the (4, 4) matrix that takes the voxel indices of `target` to those of `volume`.

    Return None if the two images have the same voxels.
    """
    source, goal = volume.grid, target.grid
    padded = [(*v.array.shape, 1)[:3] for v in (volume, target)]
    if source and goal and source.nifti and goal.nifti and source.nifti.code and goal.nifti.code:
        affines = [source.affine, goal.affine]
        if volume.geometry and target.geometry and is_placed_by_scanner(volume, target):
            affines = [each.scanner.in_metres() for each in (volume.geometry, target.geometry)]
        mapping = np.linalg.solve(*affines)
        if np.abs(mapping - mapping.round()).max() < 1e-4:  # float32 headers: only flips and shifts
            mapping = mapping.round()
        return None if padded[0] == padded[1] and np.array_equal(mapping, np.eye(4)) else mapping
    if padded[0] != padded[1]:
        raise InputError(
            f"{volume.address} has shape {volume.array.shape} but {target.address} has "
            f"{target.array.shape}, and there are no two affines to reconcile them. "
            "Use NIfTI files with affines, or resample one image onto the other."
        )
    return None


def placed(volume: Volume, values: np.ndarray, target: Volume, grid: Grid) -> Image:
    """Give `values` an affine in the frame of the scan's grid, without resampling them.

    `values` lie on the voxels of `volume`. `target` is the image that lies on `grid`.
    """
    target_to_volume = index_map(volume, target)
    if target_to_volume is None:  # the two have the same voxels
        return Image(values.reshape(grid.volume_shape), grid.affine)
    return Image(np.atleast_3d(values), grid.affine @ np.linalg.inv(target_to_volume))


def mapping_onto(image: Image, grid: Grid) -> np.ndarray:
    """Return the (4, 4) matrix that takes the voxel indices of `grid` to those of `image`."""
    mapping = np.linalg.solve(image.affine, grid.affine)
    return mapping.round() if np.abs(mapping - mapping.round()).max() < 1e-6 else mapping


def resample(
    array: np.ndarray, mapping: np.ndarray, shape: tuple[int, ...], order: int
) -> np.ndarray:
    """Interpolate an array onto another grid with a spline.

    Args:
        array: A real slice or volume, with NaN where it has no value.
        mapping: The (4, 4) matrix that takes the new grid's indices to those of `array`.
        shape: The new grid's shape.
        order: The spline's order: 0 takes the nearest voxel, and 1 is linear.

    Returns:
        An array of that shape. It is NaN where the nearest voxel is NaN or lies outside `array`.
    """
    array = np.atleast_3d(array)
    known = np.isfinite(array)
    if not known.any():
        return np.full(shape, np.nan)

    def onto(values: np.ndarray, order: int, mode: str) -> np.ndarray:
        moved = np.empty((*shape, 1)[:3])
        ndimage.affine_transform(values, mapping, output=moved, order=order, mode=mode)
        return moved.reshape(shape)

    if is_reordering(mapping):
        order = 0
    if order:
        array = (array if known.all() else array[nearest_index(known)]).astype(float, copy=False)
        # A finer image is first blurred to the size of the new voxels.
        shrinking = np.linalg.norm(mapping[:3, :3], axis=1)
        array = ndimage.gaussian_filter(array, np.sqrt((shrinking**2 - 1).clip(0) / 12))
    inside = onto(known.astype(np.uint8), 0, "grid-constant") > 0
    return np.where(inside, onto(array, order, "nearest"), np.nan)
