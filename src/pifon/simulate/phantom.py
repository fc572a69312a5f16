"""A simulated body with its exact fields, and how a scanner would measure it."""

from dataclasses import dataclass, replace

import numpy as np
from pydantic import PositiveFloat

from pifon.data.case import Case
from pifon.data.errors import InputError
from pifon.data.maps import Maps
from pifon.data.measurement import Measurement
from pifon.data.options import Fraction, Options
from pifon.data.voxels import along_channels
from pifon.preprocess.anatomy.companions import with_magnitude
from pifon.preprocess.tools.unwrap import unwrap


class Noise(Options):
    """The `noise` block of the configuration."""

    snr: PositiveFloat | None
    missing: Fraction


@dataclass(frozen=True, eq=False)
class Phantom:
    """The truth, with whatever else a scan of it would give."""

    truth: Maps
    frequency: float  # Hz
    b1minus: np.ndarray | None = None  # if given, the scan measures the transceive phase
    labels: np.ndarray | None = None
    reference: np.ndarray | None = None
    relative: bool = (
        False  # whether the channels' phases are measured relative to the first channel
    )

    def scan(self, noise: Noise, seed: int) -> Case:
        """Measure the fields with noise, and drop voxels."""
        assert self.truth.b1plus is not None
        rng = np.random.default_rng(seed)
        mask = self.truth.mask
        b1plus = _noisy(self.truth.b1plus, noise.snr, rng)
        if b1plus.ndim > mask.ndim:
            phase = np.angle(b1plus * b1plus[..., :1].conj() if self.relative else b1plus)
        elif self.b1minus is None:
            phase = unwrap(np.angle(b1plus), mask)
        else:
            b1minus = _noisy(np.where(mask, self.b1minus, np.nan), noise.snr, rng)
            phase = unwrap(np.angle(b1plus * b1minus), mask) / 2
        measurement = Measurement(
            grid=self.truth.grid,
            mask=mask,
            frequency=self.frequency,
            magnitude=np.abs(b1plus),
            phase=phase,
            transceive=self.b1minus is not None,
            relative=self.relative,
            labels=self.labels,
            reference=self.reference,
        )
        return Case(drop_voxels(measurement, noise.missing, rng), self.truth)


def degrade(measurement: Measurement, noise: Noise, seed: int) -> Measurement:
    """Add noise to a user's scan and drop voxels, to see what that costs."""
    rng = np.random.default_rng(seed)
    if noise.snr is None and noise.missing == 0:
        return measurement
    if b1_map := measurement.original("magnitude"):
        noisy_map = b1_map._replace(values=np.abs(_noisy(b1_map.values, noise.snr, rng)))
        return with_magnitude(degrade(replace(measurement, magnitude=None), noise, seed), noisy_map)
    if noise.snr is not None:
        magnitude = np.where(np.isfinite(measurement.signal), 1.0, np.nan)
        if measurement.magnitude is not None:
            magnitude *= measurement.magnitude
        # The noise has no preferred phase, so it can be added as if each voxel's phase were zero.
        noisy = _noisy(magnitude, noise.snr, rng)
        measurement = replace(
            measurement,
            phase=measurement.phase + np.angle(noisy),
            magnitude=None if measurement.magnitude is None else np.abs(noisy),
        )
    return drop_voxels(measurement, noise.missing, rng)


def _noisy(field: np.ndarray, snr: float | None, rng: np.random.Generator) -> np.ndarray:
    """Add complex Gaussian noise, each part with a standard deviation of max |field| / `snr`."""
    if snr is None:
        return field
    real, imaginary = rng.normal(0, np.nanmax(np.abs(field)) / snr, (2, *field.shape))
    return field + real + 1j * imaginary


def drop_voxels(measurement: Measurement, fraction: float, rng: np.random.Generator) -> Measurement:
    """Mark a random `fraction` of the measured voxels as missing, by setting them to NaN."""
    if fraction == 0:
        return measurement
    measured = np.flatnonzero(measurement.measured)
    kept = np.zeros(measurement.grid.shape, bool)
    kept.flat[rng.permutation(measured)[round(fraction * len(measured)) :]] = True
    if not kept.any():
        raise InputError(f"noise.missing={fraction} leaves no voxel measured.")
    magnitude = measurement.magnitude
    kept = along_channels(kept, measurement.phase)
    return replace(
        measurement,
        phase=np.where(kept, measurement.phase, np.nan),
        magnitude=None if magnitude is None else np.where(kept, magnitude, np.nan),
    )
