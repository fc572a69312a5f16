"""A scan with one transmit field: a phase, and perhaps a B1+ map."""

import numpy as np
import torch
from torch import Tensor

from pifon.data.measurement import Measurement
from pifon.field.axial_field import axial_flux
from pifon.field.box import Box
from pifon.field.equation import Equation
from pifon.field.linear import tensor
from pifon.methods.solved.model.blocks import Block, Parts
from pifon.methods.solved.model.nuisances import BoundaryOffsets, SliceOffsets, boundary_variances
from pifon.methods.solved.model.observation import Observation
from pifon.methods.solved.model.start import find_start, loss_ratio
from pifon.methods.solved.model.terms import B1Map, Magnitude, Phase, seen_magnitude
from pifon.methods.solved.noise.errors import Errors
from pifon.methods.solved.options import SolvedOptions
from pifon.preprocess.tools.polynomials import harmonics

_RECEIVE_DEGREES = range(2, 5)  # the first degree is the ramp


class OneChannel(Observation):
    """A scan with one transmit channel, whose boundary values are the data plus unknown offsets.

    A transceive phase needs both B1+ and B1−. If |B1+| is not measured, it is modelled.
    """

    def __init__(self, scan: Measurement, box: Box, options: SolvedOptions) -> None:
        self.scan, self.lattice, self.estimates_bz = scan, box.lattice, options.estimate_bz
        self.start = start = find_start(scan, box, options)
        self.typical, self.has_b1_map = start.typical, scan.magnitude is not None
        self.has_b1_in_every_voxel = self.has_b1_map and start.samples is None
        self.edge = torch.from_numpy(np.flatnonzero(~self.lattice.inner))
        self.bores = [scan.grid.bore, -scan.grid.bore] if scan.transceive else [scan.grid.bore]
        field = start.magnitude * np.exp(1j * start.mended_phase)
        self.first_fields = np.array([field] * len(self.bores), np.complex64)
        self.terms, self.blocks = [Phase(scan, box, start)], []
        self._add_phase_blocks(options)
        if self.has_b1_map:
            self._add_magnitude(box, options)
        else:
            self.turning = 1j - loss_ratio(self.typical, scan.frequency)
        self.first_weights = [start.weights, *self.signal_weights[1:]]

    def _add_phase_blocks(self, options: SolvedOptions) -> None:
        """Add the unknowns of the phase: boundary and slice offsets, ramp and receive phase."""
        scan, lattice, start = self.scan, self.lattice, self.start
        variances = boundary_variances(options.priors.boundary, start.weights, start.signal_weights)
        self.blocks.append(BoundaryOffsets("boundary_phase", lattice, variances, residual=0))
        if scan.slices:
            self.blocks.append(SliceOffsets(scan.slices, scan.grid, lattice))
        if scan.transceive and options.fit_ramp:
            self.ramp = start.gauge.ramp
            self.blocks.append(Block("ramp", "phase", lattice.positions.T, options.priors.ramp))
        if scan.virtual_coil is not None and lattice.active.all():
            # A virtual coil's field does not mirror the transmit field. The difference comes from
            # the coils' own currents, so it has no curl and does not bend at the tissues' borders.
            patterns = harmonics(lattice.positions, _RECEIVE_DEGREES)
            self.blocks.append(Block("receive", "phase", patterns, options.priors.receive))

    def _add_magnitude(self, box: Box, options: SolvedOptions) -> None:
        """Add the data term of the B1+ map, and the unknowns that go with it."""
        start, priors, lattice = self.start, options.priors, self.lattice
        if start.samples is None:
            self.terms.append(Magnitude(self.scan, box, start))
            variances = boundary_variances(priors.boundary, start.weights, start.signal_weights)
            self.blocks.append(BoundaryOffsets("boundary_magnitude", lattice, variances, 1))
        else:
            self.terms.append(B1Map(start.samples, start.scale))
            variances = torch.tensor(priors.b1_map_boundary**2)
            self.blocks.append(BoundaryOffsets("boundary_magnitude", lattice, variances, None))
        if self.scan.transceive:
            self.blocks.append(Block("mirror", "mirror", np.ones((1, lattice.size)), 1.0))

    def equations(self, parts: Parts) -> list[Equation]:
        field = self.first_fields[0] * np.exp(-self.turning * parts["phase"].numpy())
        return self._with_fluxes([axial_flux(self.lattice, bore, field) for bore in self.bores])

    def _with_fluxes(self, fluxes: list[np.ndarray]) -> list[Equation]:
        """Build each field's equation, with its terms in Bz unless `estimate_bz` is off."""
        return [
            Equation.of(
                self.lattice, bore, self.scan.frequency, flux if self.estimates_bz else None
            )
            for bore, flux in zip(self.bores, fluxes, strict=True)
        ]

    def boundary(self, parts: Parts, eps_c: Tensor) -> Tensor:
        start, edge = self.start, self.edge
        foreign = parts["phase"][edge]
        phase = tensor(start.mended_phase[edge]) - foreign + parts["boundary_phase"][edge]
        if self.has_b1_map:
            magnitude = tensor(start.magnitude[edge]) + parts["boundary_magnitude"][edge]
        else:
            # To first order in frequency, ln B is εc times a real function of position.
            mean = eps_c.mean()
            magnitude = (mean.real / mean.imag * (tensor(start.smooth_phase[edge]) - foreign)).exp()
        field = magnitude * torch.polar(torch.ones_like(phase), phase)
        return field.expand(len(self.bores), -1)

    def denoised(self, parts: Parts, fields: Tensor, errors: list[Errors]) -> np.ndarray:
        start = self.start
        detail = errors[0].mean.detail(self.terms[0].residuals(parts, fields)[0])
        phase = start.gauge.phase + start.phase + detail.numpy()
        if not self.has_b1_map:
            return phase
        mean = errors[1 if self.has_b1_in_every_voxel else 0].mean
        detail = mean.detail(seen_magnitude(parts, fields) - tensor(start.magnitude))
        return start.scale * (start.magnitude + detail.numpy()) * np.exp(1j * phase)
