"""The scales between the networks' numbers and SI units, and the loss weights that they imply."""

import math
from typing import Any

import numpy as np

from pifon.data.measurement import Measurement
from pifon.data.options import Options
from pifon.methods.pinn.recipe import CHANNELS, TUNING, Balance, Network, Schedule
from pifon.physics.medium import vacuum_wavenumber
from pifon.preprocess.estimates.local_fits import Estimates


class Scales(Options):
    """The scales that convert between the networks' numbers and SI units.

    A point is (position − origin) / length, the signal is offset + signal · output, and the
    properties εr and σ/(ωε0) are in units of `permittivity`.
    """

    origin: list[float]  # m
    length: float  # m
    offset: list[float]  # real and imaginary part of each channel's field, or the phase
    signal: float
    permittivity: float
    start: list[float]  # the typical medium, where the EP Net starts
    k_squared: float  # k0² · permittivity · length²
    amplitude: float  # the size of the equation's terms, by which the residual is divided
    uncertainty: float  # amplitude times the noise that is left in the mean over a unit volume
    b1_stretch: list[float]  # of the Fourier frequencies along each axis
    ep_stretch: float  # of the EP Net's input
    widest_edge: float = 0.0  # the width of the widest edge that is sharpened, over `length`

    @classmethod
    def of(cls, measurement: Measurement, estimates: Estimates, network: Network) -> "Scales":
        """Derive the scales from a scan.

        Args:
            measurement: The scan, with axes x, y, z.
            estimates: The scan's noise and its typical εc.
            network: Its `units` say whether lengths are in m, or in 1/k of the typical medium.
        """
        grid, measured = measurement.grid, measurement.measured
        positions = grid.positions(measurement.mask)
        signal = measurement.signal[measured]
        signal = signal.reshape(len(signal), -1)  # (voxels, channels)
        values = signal[np.isfinite(signal)]
        means = np.nanmean(signal, 0, keepdims=True)
        phase_only = measurement.magnitude is None
        permittivity = max(abs(estimates.eps_c), 1.0)
        k = vacuum_wavenumber(measurement.frequency) * math.sqrt(permittivity)
        start = [estimates.eps_c.real / permittivity, -estimates.eps_c.imag / permittivity]

        size = 1.0 if phase_only else np.sqrt(np.mean(np.abs(values) ** 2))
        spread = max(np.sqrt(np.nanmean(np.abs(signal - means) ** 2)), 1e-6 * size)
        # The volume that each measured voxel stands for, with lengths in units of 1/k.
        share = (k * grid.spacing[grid.active]).prod() * len(positions) / len(signal)
        common: dict[str, Any] = {
            "origin": positions.mean(0).tolist(),
            "permittivity": permittivity,
            "start": start[1:] if phase_only else start,
            "uncertainty": size * estimates.working_noise / spread**2 * math.sqrt(share),
        }
        in_units, in_voxels = TUNING.widest_edge
        widest_edge = min(in_units / k, in_voxels * grid.spacing[grid.active].max())
        widest_edge *= CHANNELS.edge if measurement.has_channels else 1
        if network.units == "si":
            return cls(
                length=1.0,
                offset=as_columns(0 * means)[0].tolist(),
                signal=np.abs(values).max(),
                k_squared=k**2,
                amplitude=1.0,
                b1_stretch=[1.0] * len(grid.active),
                ep_stretch=1.0,
                widest_edge=widest_edge,
                **common,
            )
        # A body, or a slab, much smaller than a wavelength needs finer features than k gives.
        extent = k * np.maximum(positions.std(0), grid.spacing[grid.active])
        return cls(
            length=1 / k,
            offset=as_columns(means)[0].tolist(),
            signal=spread,
            k_squared=1.0,
            amplitude=size / spread,
            b1_stretch=np.maximum(1, TUNING.least_extent / extent).tolist(),
            ep_stretch=TUNING.ep_stretch
            * (CHANNELS.stretch if measurement.has_channels else 1)
            * max(1, TUNING.least_extent / float(np.linalg.norm(extent))),
            widest_edge=k * widest_edge,
            **common,
        )

    @property
    def data_strength(self) -> float:
        """How well the data can place edges: from 0 for noisy or sparse data, to 1."""
        noise = np.log(self.uncertainty / self.amplitude)
        return float(np.interp(noise, np.log(TUNING.edge_noise_limits), [1, 0]))

    @property
    def channels(self) -> int:
        return max(1, len(self.offset) // 2)

    @property
    def frequency(self) -> float:
        """The scan's frequency in Hz."""
        return math.sqrt(self.k_squared / self.permittivity) / self.length / vacuum_wavenumber(1.0)

    def points(self, positions: np.ndarray) -> np.ndarray:
        """Convert positions (points, dim) in m into the networks' input."""
        return ((positions - self.origin) / self.length).astype(np.float32)

    def weights(self, schedule: Schedule, balance: Balance) -> dict[str, float]:
        """Give the weight of each loss, by its name."""
        residual, variation = schedule.residual_weight, schedule.variation_weight
        if residual == "auto":
            residual = balance.residual * self.uncertainty / self.k_squared**2
        if variation == "auto":
            variation = balance.variation * self.uncertainty / math.sqrt(self.k_squared)
        built_in = {"misfit": 1.0, "residual": residual, "variation": variation}
        return built_in | schedule.loss_weights


def as_columns(values: np.ndarray) -> np.ndarray:
    """Arrange complex fields as real columns (voxels, 2 · channels), or a phase as (voxels, 1)."""
    parts = [values.real, values.imag] if np.iscomplexobj(values) else [values]
    return np.stack(parts, -1).reshape(len(values), -1)
