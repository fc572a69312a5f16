"""A first look at a measurement, by local polynomial fits: its noise and its typical medium.

Every scale and weight of the methods follows from these figures, so that nothing is tuned by hand.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.spatial import KDTree

from pifon.data.errors import InputError
from pifon.data.measurement import Measurement
from pifon.physics.medium import vacuum_wavenumber
from pifon.preprocess.estimates.b1_map import map_samples, with_smooth_magnitude

FEWEST_VOXELS = 100
_PATCHES, _MOST_POINTS = 200, 400_000
# By dimension. A quartic over twice as many voxels as it has terms leaves little but noise.
_NOISE_PATCH = {2: 32, 3: 72}
_ROUGH_LENGTH = 0.04  # m
_ROUGH_PATCH = {2: (300, 1500), 3: (1200, 4000)}  # the fewest and the most voxels
_ROUGH_DEGREE, _ROUGH_PATCHES = 8, 40
_SMALL_PATCH = {2: 70, 3: 200}
_CLEAR = 3.0  # times the noise
_SIGNIFICANT = 10.0  # in χ² of the terms above the quartic: several times what chance gives


@dataclass(frozen=True)
class Estimates:
    """The noise and the typical medium of a measurement, as local polynomial fits give them."""

    noise: float  # standard deviation of each real part of the signal, in its own unit
    peak: float  # of the signal's magnitude; 1 for a phase, whose noise is 1/SNR in rad
    eps_c: complex  # the median medium; purely imaginary for a phase
    negative: float  # share of the patches in which the conductivity comes out below zero

    @property
    def snr(self) -> float:
        return self.peak / self.noise

    @property
    def working_noise(self) -> float:
        """The noise to regularise for. Beyond SNR 1000, the models' own errors take its place."""
        return max(self.noise, self.peak / 1000)


def estimate(measurement: Measurement) -> Estimates:
    """Estimate the noise and the medium of a measurement that is `in_xyz`."""
    if measurement.has_channels:
        return _of_channels(measurement)
    if (samples := map_samples(measurement)) is not None:
        # The B1+ map's noise is estimated apart. This is the phase's noise, in the field's unit.
        smooth = estimate(with_smooth_magnitude(measurement, samples))
        of_phase = estimate(replace(measurement, magnitude=None)).noise
        return replace(smooth, noise=of_phase * float(np.median(samples.smooth)))
    grid, measured = measurement.grid, measurement.measured
    if measured.sum() < FEWEST_VOXELS or len(grid.active) < 2:
        raise InputError(
            f"Only {measured.sum()} voxels are measured, on a grid of {grid.shape}. A "
            f"reconstruction needs a slice or a volume with at least {FEWEST_VOXELS}."
        )
    values = measurement.signal[measured]
    tree = KDTree(np.argwhere(measured)[:, grid.active], balanced_tree=False)
    spacing = grid.spacing[grid.active]
    phase_only = measurement.magnitude is None
    peak = 1.0 if phase_only else float(np.percentile(np.abs(values), 99.9))

    variance = _fit_patches(tree, values, spacing, _NOISE_PATCH[tree.m], degree=4)[0]
    noise = np.sqrt(np.median(variance) / (1 if phase_only else 2))

    # Patches grow until their Laplacians agree.
    for size in (32, 128, 512, 2048, 8192):
        _, value, laplacian = _fit_patches(tree, values, spacing, min(size, tree.n), degree=2)
        k_squared = -1j * laplacian if phase_only else -laplacian / value
        median = complex(np.median(k_squared.real), np.median(k_squared.imag))
        if np.median(np.abs(k_squared - median)) < abs(median) / 2:
            break
    return Estimates(
        noise=max(float(noise), 1e-9 * peak),
        peak=peak,
        eps_c=median / vacuum_wavenumber(measurement.frequency) ** 2,
        negative=float(np.mean(k_squared.imag > 0)),
    )


def _of_channels(measurement: Measurement) -> Estimates:
    """Estimate each channel that is measured widely enough. Give the medians and the top peak."""
    channels = [measurement.channel(number) for number in range(measurement.channels)]
    most = max(channel.measured.sum() for channel in channels)
    found = [estimate(channel) for channel in channels if channel.measured.sum() > most / 2]
    media = np.array([each.eps_c for each in found])
    return Estimates(
        noise=float(np.median([each.noise for each in found])),
        peak=max(each.peak for each in found),
        eps_c=complex(np.median(media.real), np.median(media.imag)),
        negative=float(np.median([each.negative for each in found])),
    )


def independent_channels(measurement: Measurement, found: Estimates) -> int:
    """Count the independent combinations of the channels that are clearly above the noise."""
    fields = np.nan_to_num(measurement.signal[measurement.measured])
    sizes = np.linalg.svd(fields, compute_uv=False) / np.sqrt(2 * len(fields))
    return int(np.sum(sizes > _CLEAR * found.working_noise))


def roughness(measurement: Measurement, found: Estimates) -> float:
    """Measure the phase's detail that is neither noise nor a quartic, in a typical patch of 4 cm.

    Args:
        measurement: A measurement of one channel that is `in_xyz`.
        found: Its estimates, whose medium gives the wave number k.

    Returns:
        The detail's RMS in rad, divided by k² and by the square of the patch's length. The figure
        thus describes the body, and not the field strength or the SNR. It is 0 if the noise hides
        the detail.
    """
    grid, measured = measurement.grid, measurement.measured
    tree = KDTree(np.argwhere(measured)[:, grid.active], balanced_tree=False)
    spacing, dim = grid.spacing[grid.active], tree.m
    volume = spacing.prod() * measurement.mask.sum() / tree.n  # for each measured voxel
    size = min(int(np.clip(_ROUGH_LENGTH**dim / volume, *_ROUGH_PATCH[dim])), tree.n)
    # Noise is the same in every term of a polynomial, and anatomy is mostly in the lower ones.
    phase = measurement.phase[measured]
    quartic, finer = (
        _fit_patches(tree, phase, spacing, size, d, _ROUGH_PATCHES)[0] for d in (4, _ROUGH_DEGREE)
    )
    detail = np.median(quartic - finer)
    if not detail > _SIGNIFICANT * np.median(finer) / size:
        return 0.0
    k_squared = max(abs(found.eps_c), 1.0) * vacuum_wavenumber(measurement.frequency) ** 2
    return float(np.sqrt(detail) / (k_squared * (size * volume) ** (2 / dim)))


def least_detail(measurement: Measurement, found: Estimates) -> float:
    """Measure the detail in the channels' joint |B1+|, in the smoothest tenth of small patches.

    This replaces `roughness` for transmit channels, whose fields curve too much, and is scaled in
    the same way. It tells a phantom, which has uniform parts, from a brain, which has none.
    """
    grid, measured = measurement.grid, measurement.measured
    tree = KDTree(np.argwhere(measured)[:, grid.active], balanced_tree=False)
    spacing = grid.spacing[grid.active]
    size = min(_SMALL_PATCH[tree.m], tree.n)
    logs = np.log(np.nansum(np.abs(measurement.signal[measured]) ** 2, 1)) / 2
    cubic, finer = (_fit_patches(tree, logs, spacing, size, degree)[0] for degree in (3, 6))
    k_squared = max(abs(found.eps_c), 1.0) * vacuum_wavenumber(measurement.frequency) ** 2
    detail = np.sqrt(max(np.quantile(cubic - finer, 0.1), 0))
    return float(detail / (k_squared * (size * spacing.prod()) ** (2 / tree.m)))


def _fit_patches(
    tree: KDTree,
    values: np.ndarray,
    spacing: np.ndarray,
    size: int,
    degree: int,
    most: int = _PATCHES,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit a polynomial to the values on each of a number of random patches.

    Args:
        tree: The indices of the measured voxels, (voxels, dim).
        values: The real or complex signal, (voxels,).
        spacing: The voxel's sides in m, (dim,).
        size: The number of voxels in a patch.
        degree: The polynomial's degree.
        most: The largest number of patches.

    Returns:
        The residual variance, the central value, and the Laplacian in the values' unit per m². Each
        has the shape (patches,).
    """
    centres = np.random.default_rng(0).integers(tree.n, size=min(most, _MOST_POINTS // size))
    members = tree.query(tree.data[centres], size)[1]
    offsets = tree.data[members] - tree.data[members].mean(1, keepdims=True)
    extent = offsets.std(1, keepdims=True).clip(1e-6)
    powers = [p for p in product(range(degree + 1), repeat=tree.m) if sum(p) <= degree]
    by_axis = np.polynomial.polynomial.polyvander(offsets / extent, degree)
    design = np.stack([by_axis[:, :, range(tree.m), p].prod(-1) for p in powers], -1)

    gram = design.mT @ design
    # A thin slab leaves some terms undetermined.
    inverse = np.linalg.pinv(gram, 1e-12 if degree > 4 else 1e-10, hermitian=True)
    patches = values[members][..., None]
    coefficients = inverse @ (design.mT @ patches)
    freedom = size - np.einsum("pij,pji->p", inverse, gram)
    variance = (np.abs(patches - design @ coefficients) ** 2).sum((1, 2)) / freedom
    squares = [powers.index(tuple(p)) for p in 2 * np.eye(tree.m, dtype=int)]
    laplacian = (2 * coefficients[:, squares, 0] / (extent[:, 0] * spacing) ** 2).sum(1)
    return variance, coefficients[:, 0, 0], laplacian
