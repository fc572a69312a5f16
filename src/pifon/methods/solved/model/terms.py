"""Data terms: the fields as each measured image sees them."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from pifon.data.kspace import KSpace
from pifon.data.measurement import Measurement
from pifon.field.box import Box
from pifon.field.lattice import Lattice
from pifon.field.linear import Linear, tensor
from pifon.methods.solved.model.blocks import Parts
from pifon.methods.solved.model.start import Start
from pifon.preprocess.estimates.b1_map import MapSamples

_SHARPENING = 0.1  # voxels²: a face's medium is the mean of two voxels, which blurs the field


class DataTerm(ABC):
    """One measured image. The errors of each of its residuals are estimated from that residual."""

    box: Box  # of the image's own voxels
    point_spread: Tensor  # the image's response at each wave vector of that box
    weights: list[Tensor]  # of each residual's voxels, from the signal's strength

    @abstractmethod
    def residuals(self, parts: Parts, fields: Tensor) -> list[Tensor]:
        """Compute the model less the data, in rad or as a share of the magnitude."""

    def sampled(self, values: Tensor) -> Tensor:
        """Resample values from the body's voxels to the image's own voxels."""
        return values


def point_spread_of(measurement: Measurement, box: Box) -> Tensor:
    """Compute the scan's response at each wave vector of the `box`, from its k-space sampling."""
    return tensor((measurement.kspace or KSpace()).response(*box.wave_numbers))


class Phase(DataTerm):
    """The measured phase, as a data term.

        phase = h ∗ arg(field) + what the sequence adds

    Here h is the scan's point spread. Half a transceive phase is the mean of the phases of B1+ and
    B1−.
    """

    def __init__(self, measurement: Measurement, box: Box, start: Start) -> None:
        self.box, self.point_spread = box, point_spread_of(measurement, box)
        self.weights, self.data = [start.signal_weights], tensor(start.phase)
        self.conjugate_phasor = torch.polar(torch.ones_like(self.data), -self.data)
        self.inner = tensor(box.lattice.inner)
        # The point spread is applied as h ∗ φ = φ + blurring ∗ ∇²φ, since unlike φ itself, ∇²φ
        # does not jump at the body's edge.
        laplacian = tensor(sum(4 * np.sin(np.pi / 2 * k) ** 2 for k in box.wave_numbers))
        self.blurring = (1 - self.point_spread) / laplacian.clamp(min=1e-9)
        self.is_filtered = bool(self.blurring.abs().max() > 1e-6)
        # Real tissue has finer detail than the model's voxels, so the model's phase is sharpened by
        # this multiple of its Laplacian. A scan with no magnitude image may be a voxel phantom's.
        self.sharpening = 0.0 if measurement.image is None else _SHARPENING

    def residuals(self, parts: Parts, fields: Tensor) -> list[Tensor]:
        real, imaginary = (
            torch.view_as_real(fields * self.conjugate_phasor).movedim(-1, 0).contiguous()
        )
        residual = torch.atan2(imaginary, real).mean(0)
        laplacian = self.box.lattice.laplacian
        curvature = self.inner * Linear.apply(residual + self.data, laplacian, laplacian)
        residual = residual - self.sharpening * curvature + parts["phase"]
        if self.is_filtered:
            residual = residual + Linear.apply(curvature, self._blurred, self._blurred)
        return [residual]

    def _blurred(self, values: np.ndarray) -> Tensor:
        return self.box.filter(torch.from_numpy(values), self.blurring)


class Magnitude(DataTerm):
    """|B1+| in each voxel of the phase, over its median."""

    def __init__(self, measurement: Measurement, box: Box, start: Start) -> None:
        self.box, self.point_spread = box, point_spread_of(measurement, box)
        self.weights = [tensor(measurement.measured[measurement.mask])]
        self.data = tensor(start.magnitude)

    def residuals(self, parts: Parts, fields: Tensor) -> list[Tensor]:
        return [seen_magnitude(parts, fields) - self.data]


class B1Map(DataTerm):
    """|B1+| on a grid of its own, whose voxels each average several of the phase's."""

    def __init__(self, samples: MapSamples, scale: float) -> None:
        self.box = Box(Lattice(samples.where.values, samples.where.spacing))
        self.point_spread, self.weights = torch.ones(1), [tensor(samples.weights)]
        self.averaging, self.data = samples.averaging, tensor(samples.values / scale)

    def residuals(self, parts: Parts, fields: Tensor) -> list[Tensor]:
        return [self.sampled(seen_magnitude(parts, fields)) - self.data]

    def sampled(self, values: Tensor) -> Tensor:
        return Linear.apply(values, self.averaging.dot, self.averaging.T.dot)


def seen_magnitude(parts: Parts, fields: Tensor) -> Tensor:
    """Compute the magnitude that the B1+ map shows, in each voxel of the body.

    It is |B1+| if the part `mirror` is 0, and goes to |B1−| as that part goes to 1. Some maps hold
    the mean of the two.
    """
    sizes = torch.hypot(fields.real, fields.imag)
    return torch.lerp(sizes[0], sizes[-1], parts["mirror"])
