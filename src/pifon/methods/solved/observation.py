"""The fields as each image sees them, and their values on the body's boundary.

    phase = h ∗ arg(field) + ramp · r + offset of the slice

Half a transceive phase is the mean of the phases of B1+ and B1−. h is the scan's point spread.
"""

import numpy as np
import torch
from torch import Tensor

from pifon.data.kspace import KSpace
from pifon.data.measurement import Measurement
from pifon.methods.solved.box import Box
from pifon.methods.solved.lattice import Lattice
from pifon.methods.solved.linear import Linear, tensor
from pifon.methods.solved.options import TUNING
from pifon.methods.solved.start import Start, signal_weights
from pifon.methods.solved.unknowns import Name, Values, prior_variances


class Observation:
    """On the boundary, the fields are the data plus unknown offsets.

    A magnitude that is not measured there is modelled.
    """

    def __init__(self, measurement: Measurement, lattice: Lattice, box: Box, start: Start) -> None:
        self.lattice, self.box, self.start = lattice, box, start
        self.has_magnitude = measurement.magnitude is not None
        self.in_each_voxel = self.has_magnitude and start.samples is None
        self.edge = torch.from_numpy(np.flatnonzero(~lattice.inner))
        self.positions, self.inner = tensor(lattice.positions.T), tensor(lattice.inner)
        self.phase, self.magnitude = tensor(start.phase), tensor(start.magnitude)
        self.transceive = measurement.transceive
        self.signal_weights = signal_weights(measurement)
        self.first_weights = [start.weights, *self.signal_weights[1:]]
        self.unturn = torch.polar(torch.ones_like(self.phase), -self.phase)

        # h ∗ φ = φ + blurring ∗ ∇²φ, which unlike φ itself does not jump at the body's edge.
        self.point_spread = tensor((measurement.kspace or KSpace()).response(*box.wave_numbers))
        laplacian = tensor(sum(4 * np.sin(np.pi / 2 * k) ** 2 for k in box.wave_numbers))
        self.blurring = (1 - self.point_spread) / laplacian.clamp(min=1e-9)
        self.is_filtered = bool(self.blurring.abs().max() > 1e-6)
        # Only a scanner's samples are of a medium that is finer than the voxels.
        self.sharpening = 0.0 if measurement.image is None else TUNING.sharpening

        (self.slice_of, self.slice_axis) = _slices(measurement)
        slices = measurement.slices
        count = int(self.slice_of.max()) + 1
        # Offsets along a parabola would pass for conductivity, and chance leaves next to none.
        self.trend = torch.linalg.qr(torch.vander(torch.linspace(-1, 1, count), 3))[0]
        spread = TUNING.boundary_spread if self.in_each_voxel else TUNING.smoothed_spread
        self.variances = prior_variances(
            {
                "boundary_phase": (len(self.edge), TUNING.boundary_spread),
                "boundary_magnitude": (len(self.edge) if self.has_magnitude else 0, spread),
                "slices": (count, slices.spread) if slices else (0, 0),
                "ramp": (3, TUNING.ramp_spread),
                "scale": (1, TUNING.contrast_spread),
                "mirror": (1, 1.0),
            }
        )

    def of_voxels(self, of_residuals: list[Tensor]) -> Tensor:
        """One weight for each voxel, from those of each residual: the phase's."""
        return of_residuals[0]

    def free(self, is_placing: bool) -> list[Name]:
        """Its unknowns that a round fits."""
        fitted: dict[Name, bool] = {
            "slices": True,
            "boundary_phase": True,
            "boundary_magnitude": True,
            "scale": self.has_magnitude and not self.in_each_voxel,
            "mirror": self.has_magnitude and self.transceive,
            # Only known edges tell a ramp. With unknown ones, a false ramp would trade against σ̄.
            "ramp": is_placing and self.start.has_ramp,
        }
        return [name for name, is_fitted in fitted.items() if is_fitted]

    def residuals(self, values: Values, fields: Tensor) -> list[Tensor]:
        """Of the phase, and of any magnitude."""
        residuals = [self.phase_residual(values, fields)]
        if self.has_magnitude:
            residuals.append(self.magnitude_residual(values, fields))
        return residuals

    def fitted(self, values: Values, fields: Tensor, details: list[Tensor]) -> np.ndarray:
        """B1+ or its phase without noise: the model's detail, on the data's smooth part."""
        start = self.start
        phase = start.phase + self.lattice.positions @ start.ramp + details[0].numpy()
        if not self.has_magnitude:
            return phase
        if self.in_each_voxel:
            magnitude = self.magnitude + details[1]
        else:
            magnitude = self.seen_magnitude(values, fields)
        return start.scale * (values["scale"].exp() * magnitude).numpy() * np.exp(1j * phase)

    def _foreign_phase(self, values: Values) -> Tensor:
        """What the sequence adds to the field's."""
        ramp = values["ramp"] @ self.positions
        offsets = values["slices"]
        if not len(offsets):
            return ramp
        return ramp + (offsets - self.trend @ (offsets @ self.trend)).index_select(0, self.slice_of)

    def boundary(self, values: Values, eps_c: Tensor) -> Tensor:
        """(fields, boundary voxels)."""
        phase = tensor(self.start.mended_phase) - self._foreign_phase(values)
        phase = phase[self.edge] + values["boundary_phase"]
        magnitude = self.magnitude[self.edge]
        if self.has_magnitude:
            magnitude = magnitude + values["boundary_magnitude"]
        else:
            # To first order in frequency, ln B is εc times a real function of position.
            smooth = tensor(self.start.smooth_phase) - values["ramp"] @ self.positions
            mean = eps_c.mean()
            magnitude = (mean.real / mean.imag * smooth[self.edge]).exp()
        field = magnitude * torch.polar(torch.ones_like(phase), phase)
        return field.expand(2 if self.transceive else 1, -1)

    def phase_residual(self, values: Values, fields: Tensor) -> Tensor:
        """Model minus data, in rad."""
        real, imaginary = torch.view_as_real(fields * self.unturn).movedim(-1, 0).contiguous()
        residual = torch.atan2(imaginary, real).mean(0)
        laplacian = self.lattice.laplacian
        curvature = self.inner * Linear.apply(residual + self.phase, laplacian, laplacian)
        residual = residual - self.sharpening * curvature + self._foreign_phase(values)
        if self.is_filtered:
            residual = residual + Linear.apply(curvature, self._blurred, self._blurred)
        return residual

    def seen_magnitude(self, values: Values, fields: Tensor) -> Tensor:
        """That of B1+; or as `mirror` goes to 1, of B1−. Some B1+ maps hold their mean."""
        sizes = torch.hypot(fields.real, fields.imag)
        return torch.lerp(sizes[0], sizes[-1], values["mirror"])

    def magnitude_residual(self, values: Values, fields: Tensor) -> Tensor:
        """Over the median magnitude; or on a B1+ map's own grid, over its noise."""
        magnitude = self.seen_magnitude(values, fields)
        if (samples := self.start.samples) is None:
            return magnitude - self.magnitude
        means = Linear.apply(magnitude, samples.averaging.dot, samples.averaging.T.dot)
        errors = self.start.scale * values["scale"].exp() * means - tensor(samples.values)
        return errors * tensor(np.sqrt(samples.weights) / samples.noise)

    def _blurred(self, values: np.ndarray) -> Tensor:
        return self.box.filter(torch.from_numpy(values), self.blurring)


def _slices(measurement: Measurement) -> tuple[Tensor, int]:
    """Each voxel's slice, counted from the body's first, and the axis across the slices."""
    grid = measurement.grid
    voxels = np.argwhere(measurement.mask)
    normal = measurement.slices.normal if measurement.slices else (0, 0, 1)
    axis = int(np.argmax(np.abs(normal @ grid.affine[:3, :3]) / grid.spacing))
    return torch.from_numpy(voxels[:, axis] - voxels[:, axis].min()), axis
