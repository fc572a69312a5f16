"""The data as the fit takes them, and the field from which it starts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pifon.data.measurement import Measurement
from pifon.methods.solved.box import Box
from pifon.methods.solved.errors import Errors
from pifon.methods.solved.guidance import gate
from pifon.methods.solved.lattice import Lattice
from pifon.methods.solved.linear import tensor
from pifon.methods.solved.options import TUNING, SolvedOptions
from pifon.physics.medium import EPS0, angular, conductivity_of
from pifon.preprocess.b1_map import MapSamples, map_samples
from pifon.preprocess.estimates import estimate
from pifon.preprocess.gaps import filled
from pifon.preprocess.noise import channel_weights, voxel_weights
from pifon.preprocess.polynomials import monomials, robust_fit

_DEGREE = 4  # of the polynomial that follows the phase across a head
_LEAST_CONDUCTIVITY = 0.02  # S/m
_FURTHEST_LEVEL = 6.0  # times another compartment's, at the start
_PERMITTIVITY_RANGE = 2.0, 150.0
_STEEPEST_MAGNITUDE = 2.0  # of the modelled ln|B1+| from its mean


class Start(NamedTuple):
    """Arrays run over the body's voxels, with their gaps filled. Any channels come first."""

    phase: np.ndarray  # rad, without `ramp`
    mended_phase: np.ndarray  # with its outliers replaced by their surroundings
    weights: Tensor  # of the phase, without those outliers
    smooth_phase: np.ndarray  # its polynomial fit, with a mean of zero
    has_ramp: bool
    ramp: np.ndarray  # (3,) in rad/m
    open_slope: float  # rad/m along the bore, which may as well be a ramp as the field's
    magnitude: np.ndarray  # over `scale`: measured, fitted to `samples`, or modelled
    samples: MapSamples | None  # if the B1+ map has a grid of its own
    scale: float
    typical: tuple[float, float]  # σ in S/m, and εr

    @property
    def field(self) -> np.ndarray:
        return (self.magnitude * np.exp(1j * self.mended_phase)).astype(np.complex64, "C")


def find_start(
    measurement: Measurement, lattice: Lattice, box: Box, options: SolvedOptions
) -> Start:
    if measurement.has_channels:
        return _of_channels(measurement, lattice)
    mask = measurement.mask
    samples = map_samples(measurement)
    points = measurement.grid.positions(mask)
    in_each_voxel = samples is None
    of_phase = replace(measurement, magnitude=None)
    estimates = estimate(of_phase)
    permittivity = _prior_permittivity(measurement.frequency, options)

    if measurement.magnitude is not None and in_each_voxel:
        # Where the field has a zero, only the complex number is smooth.
        field = filled(measurement.signal[mask], points)
        magnitude = np.abs(field)
        phase = filled(measurement.phase[mask], points)
        phase += np.angle(field * np.exp(-1j * phase))
        estimates = estimate(measurement)
        permittivity = float(np.clip(estimates.eps_c.real, *_PERMITTIVITY_RANGE))
    else:
        phase = filled(of_phase.signal[mask], points)
    conductivity = max(conductivity_of(estimates.eps_c, measurement.frequency), _LEAST_CONDUCTIVITY)

    has_ramp = measurement.transceive and options.fit_ramp
    smooth_phase, ramp, open_slope = _smooth_phase(phase, lattice, measurement.grid.bore, has_ramp)
    if samples is not None:
        magnitude = samples.smooth
    elif measurement.magnitude is None:
        loss_ratio = angular(measurement.frequency) * EPS0 * permittivity / conductivity
        magnitude = np.exp(
            (-loss_ratio * smooth_phase).clip(-_STEEPEST_MAGNITUDE, _STEEPEST_MAGNITUDE)
        )
    scale = float(np.median(magnitude))
    phase = phase - lattice.positions @ ramp
    weights = signal_weights(measurement)[0]
    mended = phase
    if options.discount_outliers:
        mended, weights = _mended(phase, smooth_phase, weights, box, lattice)
    return Start(
        phase=phase,
        mended_phase=mended,
        weights=weights,
        smooth_phase=smooth_phase,
        has_ramp=has_ramp,
        ramp=ramp,
        open_slope=open_slope,
        magnitude=magnitude / scale,
        samples=samples,
        scale=scale,
        typical=(conductivity, permittivity),
    )


def _of_channels(measurement: Measurement, lattice: Lattice) -> Start:
    points = measurement.grid.positions(measurement.mask)
    fields = np.array([filled(each, points) for each in measurement.signal[measurement.mask].T])
    eps_c = estimate(measurement).eps_c
    scale = float(np.sqrt(np.mean(np.abs(fields) ** 2)))
    conductivity = max(conductivity_of(eps_c, measurement.frequency), _LEAST_CONDUCTIVITY)
    return Start(
        phase=np.angle(fields),
        mended_phase=np.angle(fields),
        weights=torch.stack(signal_weights(measurement)).mean(0),
        smooth_phase=np.zeros(lattice.size),
        has_ramp=False,
        ramp=np.zeros(3),
        open_slope=0.0,
        magnitude=np.abs(fields) / scale,
        samples=None,
        scale=scale,
        typical=(conductivity, float(np.clip(eps_c.real, *_PERMITTIVITY_RANGE))),
    )


def first_levels(start: Start, lattice: Lattice, members: Tensor) -> Tensor:
    """ln σ̄ of each compartment over the largest one's, by their mean ∇²φ.

    From one common level, a tube that is far from it would be discounted as an outlier.
    """
    fields = np.atleast_2d(start.field)
    steps = fields[:, lattice.neighbours].sum(2) - 2 * fields[:, None]  # (field, axis, voxel)
    laplacians = np.sum(steps / lattice.spacing[:, None] ** 2, 1)
    curvature = np.sum(laplacians * fields.conj(), 0).imag / np.sum(np.abs(fields) ** 2, 0)
    inner = members * tensor(lattice.inner)
    means = inner @ tensor(curvature) / inner.sum(1)
    return (means / means[0]).nan_to_num(1).clamp(1 / _FURTHEST_LEVEL, _FURTHEST_LEVEL).log()


def signal_weights(measurement: Measurement) -> list[Tensor]:
    """From the signal's strength: of the phase, and of a magnitude that each voxel has."""
    mask = measurement.mask
    weights = voxel_weights(measurement)
    if measurement.has_channels:  # for the real and the imaginary part of each
        known = np.isfinite(measurement.signal) * channel_weights(measurement).clip(max=1)
        return list(tensor(known[mask].T.repeat(2, 0)))
    if measurement.magnitude is None or map_samples(measurement) is not None:
        return [tensor(weights[mask])]
    if measurement.image is None:
        weights = voxel_weights(replace(measurement, image=measurement.magnitude))
    return [tensor(weights[mask]), tensor(measurement.measured[mask])]


def _mended(
    phase: np.ndarray, smooth: np.ndarray, weights: Tensor, box: Box, lattice: Lattice
) -> tuple[np.ndarray, Tensor]:
    off = tensor(phase - smooth)
    errors = Errors(box, weights).without_outliers(off, weights, lattice)
    errors = errors.without_outliers(off, weights, lattice)
    lost = (1 - errors.weights / errors.weights.median().clamp(min=1e-6)).clamp(min=0)
    return phase - (lost * errors.detail(off)).numpy(), errors.weights


def _prior_permittivity(frequency: float, options: SolvedOptions) -> float:
    if options.permittivity != "auto":
        return options.permittivity
    frequencies, values = np.transpose(TUNING.typical_permittivity)
    return float(np.interp(np.log(frequency), np.log(frequencies), values))


def _smooth_phase(
    phase: np.ndarray, lattice: Lattice, bore: np.ndarray, has_ramp: bool
) -> tuple[np.ndarray, np.ndarray, float]:
    """A polynomial's fit without the ramp, the ramp, and `Start.open_slope`.

    Eddy currents circle the bore through the body's centre, so the ramp starts as the slope across
    the bore there. Along the bore the body goes on, and the RF phase need not be flat anywhere. But
    a slab is taken to be flat, so that its level is the same with any ramp.
    """
    length = float(np.abs(lattice.positions).max())
    terms = monomials(lattice.positions / length, _DEGREE)
    coefficients = robust_fit(terms, phase).astype(np.float32)
    slope = coefficients[1:4] / length if has_ramp else np.zeros(3, np.float32)
    height = np.ptp(lattice.positions @ bore) / np.ptp(lattice.positions, axis=0).max()
    kept = gate(height**2, TUNING.slab**2)
    ramp = (slope - kept * slope @ bore * bore).astype(np.float32)
    smooth = terms @ coefficients - lattice.positions @ ramp
    return smooth - smooth.mean(), ramp, float(abs(slope @ bore) + (1 - kept) * TUNING.ramp_spread)
