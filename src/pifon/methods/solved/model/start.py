"""The data, prepared for the fit, and the field from which the fit starts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from pifon.data.measurement import Measurement
from pifon.data.voxels import scatter
from pifon.field.box import Box
from pifon.field.lattice import Lattice
from pifon.field.linear import tensor
from pifon.methods.solved.model.gauge import Gauge, gauge_of, smooth_phase
from pifon.methods.solved.noise.errors import Errors
from pifon.methods.solved.noise.outliers import without_outliers
from pifon.methods.solved.options import SolvedOptions
from pifon.physics.medium import EPS0, angular, conductivity_of
from pifon.preprocess.estimates.b1_map import MapSamples, map_samples
from pifon.preprocess.estimates.local_fits import estimate
from pifon.preprocess.tools.gaps import filled
from pifon.preprocess.tools.noise import voxel_weights

_BRAIN_PERMITTIVITY = (64e6, 82), (128e6, 63), (298e6, 52)  # by the frequency in Hz
_MUSCLE_PERMITTIVITY = (64e6, 72), (128e6, 63), (298e6, 58)
_LEAST_CONDUCTIVITY = 0.02  # S/m
_FURTHEST_LEVEL = 6.0  # the largest factor between a compartment's first level and the main one's
_PERMITTIVITY_RANGE = 2.0, 150.0
_STEEPEST_MAGNITUDE = 2.0  # the furthest that the modelled ln|B1+| may lie from its mean


class Start(NamedTuple):
    """The prepared data of one transmit channel. Arrays run over the body's voxels, gaps filled."""

    gauge: Gauge
    phase: np.ndarray  # rad, without the gauge
    mended_phase: np.ndarray  # with its outliers replaced by their surroundings
    smooth_phase: np.ndarray  # its polynomial fit
    signal_weights: Tensor  # of the phase, from the signal's strength
    weights: Tensor  # the same weights, lowered for outliers
    magnitude: np.ndarray  # |B1+| over `scale`: measured, fitted to `samples`, or modelled
    samples: MapSamples | None  # if the B1+ map has a grid of its own
    scale: float
    typical: tuple[float, float]  # σ in S/m, and εr


def find_start(measurement: Measurement, box: Box, options: SolvedOptions) -> Start:
    """Prepare a scan with one transmit channel for the fit.

    This removes the gauge from the phase, fills the gaps, finds the first weights, and estimates
    the typical σ and εr. If |B1+| is not measured, it is modelled from the phase.
    """
    mask, lattice, frequency = measurement.mask, box.lattice, measurement.frequency
    samples = map_samples(measurement)
    points = measurement.grid.positions(mask)
    has_ramp = measurement.transceive and options.fit_ramp
    known = np.where(measurement.measured, measurement.phase, np.nan)[mask]
    gauge = gauge_of(known, lattice, has_ramp)
    scan = replace(measurement, phase=scatter(known - gauge.phase, mask))
    phase = filled(scan.phase[mask], points)

    if scan.magnitude is not None and samples is None:
        # Where the field has a zero, only the complex number is smooth.
        field = filled(scan.signal[mask], points)
        magnitude = np.abs(field)
        phase += np.angle(field * np.exp(-1j * phase))
        smooth = smooth_phase(phase, lattice)
        typical = typical_medium(scan)
        if scan.image is None:
            scan = replace(scan, image=scan.magnitude)  # for the phase's weights
    else:
        smooth = smooth_phase(phase, lattice)
        conductivity = typical_medium(replace(scan, magnitude=None))[0]
        typical = conductivity, _prior_permittivity(scan, options)
        logs = -loss_ratio(typical, frequency) * smooth
        modelled = np.exp(logs.clip(-_STEEPEST_MAGNITUDE, _STEEPEST_MAGNITUDE))
        magnitude = modelled if samples is None else samples.smooth

    signal_weights = tensor(voxel_weights(scan)[mask])
    mended, weights = phase, signal_weights
    if options.discount_outliers:
        mended, weights = _mended(phase, smooth, signal_weights, box)
    scale = float(np.median(magnitude))
    return Start(
        gauge=gauge,
        phase=phase,
        mended_phase=mended,
        smooth_phase=smooth,
        signal_weights=signal_weights,
        weights=weights,
        magnitude=magnitude / scale,
        samples=samples,
        scale=scale,
        typical=typical,
    )


def typical_medium(measurement: Measurement) -> tuple[float, float]:
    """Estimate σ in S/m and εr from local fits, within the range of what a body can have."""
    eps_c = estimate(measurement).eps_c
    conductivity = max(conductivity_of(eps_c, measurement.frequency), _LEAST_CONDUCTIVITY)
    return conductivity, float(np.clip(eps_c.real, *_PERMITTIVITY_RANGE))


def loss_ratio(medium: tuple[float, float], frequency: float) -> float:
    """Compute ωε/σ from σ in S/m and εr."""
    return angular(frequency) * EPS0 * medium[1] / medium[0]


def first_levels(fields: np.ndarray, lattice: Lattice, members: Tensor) -> Tensor:
    """Estimate the level σ̄ of each compartment from its mean ∇²φ.

    If all compartments began at one level, a tube whose σ is far from that level would be treated
    as an outlier.

    Args:
        fields: (fields, voxels) the complex fields from which the fit starts.
        lattice: The body's voxels.
        members: (compartments, voxels) as in `Guidance.members`, with the largest first.

    Returns:
        (compartments,) the logarithm of each σ̄ over that of the largest compartment.
    """
    steps = fields[:, lattice.neighbours].sum(2) - 2 * fields[:, None]  # (field, axis, voxel)
    laplacians = np.sum(steps / lattice.spacing[:, None] ** 2, 1)
    curvature = np.sum(laplacians * fields.conj(), 0).imag / np.sum(np.abs(fields) ** 2, 0)
    inner = members * tensor(lattice.inner)
    means = inner @ tensor(curvature) / inner.sum(1)
    return (means / means[0]).nan_to_num(1).clamp(1 / _FURTHEST_LEVEL, _FURTHEST_LEVEL).log()


def _mended(
    phase: np.ndarray, smooth: np.ndarray, weights: Tensor, box: Box
) -> tuple[np.ndarray, Tensor]:
    """Replace the outliers of the phase by their surroundings. Return it and the new weights."""
    off, errors = tensor(phase - smooth), Errors(box, weights)
    for _ in range(2):
        errors = without_outliers(errors, off, weights).errors
    lost = (1 - errors.weights / errors.weights.median().clamp(min=1e-6)).clamp(min=0)
    return phase - (lost * errors.mean.detail(off)).numpy(), errors.weights


def _prior_permittivity(scan: Measurement, options: SolvedOptions) -> float:
    """Choose the typical εr: the user's value, or that of brain or muscle at this frequency."""
    if options.permittivity != "auto":
        return options.permittivity
    frequencies, values = np.transpose(
        _MUSCLE_PERMITTIVITY if options.is_body(scan) else _BRAIN_PERMITTIVITY
    )
    return float(np.interp(np.log(scan.frequency), np.log(frequencies), values))
