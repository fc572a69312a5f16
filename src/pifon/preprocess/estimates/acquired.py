"""The scan as it was acquired: with its filter undone, and on the grid of its own resolution."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import fft, ndimage

from pifon.data.kspace import BROAD
from pifon.data.measurement import Measurement
from pifon.data.voxels import along_channels, nearest_index, scatter
from pifon.preprocess.tools.averaging import Voxels

_FEWEST_SLICES = 8
_MARGIN = 8  # voxels around the body, in which the complex image fades out
_COVERED = 0.9  # of a coarse voxel, for it to be in the body


def unfiltered(measurement: Measurement) -> Measurement:
    """Undo a broad k-space filter in the phase and the magnitude image, if the scan has one.

    The filter blurs the complex image, in which bright voxels outweigh dark ones. So it is undone
    on the complex image, and not on the phase alone.
    """
    kspace, known = measurement.kspace, measurement.measured
    if kspace is None or measurement.image is None or max(w.taper for w in kspace.windows) < BROAD:
        return measurement
    turns = 2 if measurement.transceive else 1
    phase = turns * measurement.phase[nearest_index(known)]
    image = np.pad(np.nan_to_num(measurement.image) * np.exp(1j * phase), _MARGIN, "linear_ramp")
    k = np.ix_(*(2 * fft.fftfreq(size) for size in image.shape))
    sharp = fft.ifftn(fft.fftn(image.astype(np.complex64)) * kspace.undoing(*k))
    sharp = sharp[(slice(_MARGIN, -_MARGIN),) * 3]
    change = np.angle(sharp * np.exp(-1j * phase)) / turns
    return replace(
        measurement,
        phase=measurement.phase + change,
        image=np.abs(sharp),
        kspace=kspace._replace(undone=True),
    )


def without_pinholes(measurement: Measurement) -> Measurement:
    """Add holes of a single voxel to the mask, as voxels whose phase is missing.

    Otherwise, all the neighbours of each hole would lie on the body's boundary.
    """
    mask, axes = measurement.mask, measurement.grid.active
    sides = np.sum(
        [ndimage.convolve1d(np.int8(mask), [1, 0, 1], a, mode="constant") for a in axes], 0
    )
    holes = ~mask & (sides >= 2 * len(axes) - 1)
    if not holes.any():
        return measurement
    phase = np.where(along_channels(mask, measurement.phase), measurement.phase, np.nan)
    return replace(measurement, mask=mask | holes, phase=phase)


def coarseness(measurement: Measurement, most_voxels: int) -> np.ndarray:
    """Choose how many times as long as the scan's voxel the fit's voxel is, along each axis.

    The factors (3,) start at the acquired resolution. While the body has more than `most_voxels`
    voxels, the voxel's shortest side grows.
    """
    grid = measurement.grid
    factors = measurement.kspace.coarseness if measurement.kspace else np.ones(3)
    while measurement.mask.sum() > most_voxels * factors.prod():
        room = grid.shape // (factors + 1) >= _FEWEST_SLICES
        if not room.any():
            break
        factors[np.argmin(np.where(room, factors * grid.spacing, np.inf))] += 1
    return factors


def coarsened(measurement: Measurement, factors: np.ndarray) -> Measurement:
    """Average a measurement onto voxels that are `factors` (3,) times as long.

    The labels, the anatomical image, the regions and the atlas are left out, since they are used on
    their own grids.
    """
    kspace, fine = measurement.kspace, measurement.grid
    if factors.prod() == 1:
        return measurement
    grid = fine.in_blocks(factors)
    # What was zero filled is smooth already, and needs no averaging.
    size = 1 / kspace.coarseness if kspace else 1
    means = Voxels(np.ones(grid.shape, bool), grid.affine, size).averager(fine.affine)

    def sums(array: np.ndarray) -> np.ndarray:
        return means(array.astype(np.float32)).reshape(grid.shape)

    def mean(array: np.ndarray) -> np.ndarray:
        if array.ndim > 3:
            return np.stack([mean(channel) for channel in np.moveaxis(array, -1, 0)], -1)
        shares = sums(np.isfinite(array))
        return sums(np.nan_to_num(array)) / np.where(shares > 0.01, shares, np.nan)

    averaged = {"phase", "magnitude", "image", "phase_weight", "virtual_coil", "fat_fraction"}
    names = measurement.arrays().keys() & averaged
    arrays: dict[str, Any] = {name: mean(getattr(measurement, name)) for name in names}
    b1_map = measurement.original("magnitude")
    if measurement.magnitude is not None and b1_map is None:
        # A phase has no mean where the field has a zero.
        signal = mean(measurement.signal.real) + 1j * mean(measurement.signal.imag)
        turn = np.angle(signal * np.exp(-1j * arrays["phase"]))
        arrays |= {"magnitude": np.abs(signal), "phase": arrays["phase"] + turn}
    coarse = replace(
        measurement,
        grid=grid,
        mask=sums(measurement.mask) > _COVERED,
        kspace=kspace and kspace.coarsened(factors),
        labels=None,
        reference=None,
        regions=None,
        atlas=None,
        originals={},
        **arrays,
    )
    return coarse.with_original("magnitude", b1_map, arrays["magnitude"]) if b1_map else coarse


def refined(values: np.ndarray, coarse: Measurement, onto: Measurement) -> np.ndarray:
    """Interpolate values linearly from the body of `coarse` to the body of `onto`.

    `values` has the shape (voxels of the mask,), or (voxels of the mask, channels). Voxels on the
    rim take the nearest value.
    """
    if coarse.grid is onto.grid:
        return values[onto.mask[coarse.mask]]
    if values.ndim > 1:
        return np.stack([refined(channel, coarse, onto) for channel in values.T], -1)
    mask = coarse.mask
    mapping = np.linalg.solve(coarse.grid.affine, onto.grid.affine)
    indices = np.argwhere(onto.mask) @ mapping[:3, :3].T + mapping[:3, 3]
    volume = scatter(values, mask)[nearest_index(mask)]
    return ndimage.map_coordinates(volume, indices.T, order=1, mode="nearest")
