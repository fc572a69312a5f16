"""A scan of the body below the neck, whose boundary values come from a full-wave model."""

import numpy as np
import torch
from torch import Tensor

from pifon.data.measurement import Measurement
from pifon.field.axial_field import flux_of
from pifon.field.box import Box
from pifon.field.equation import Equation
from pifon.field.linear import tensor
from pifon.methods.solved.model.birdcage import body_fields
from pifon.methods.solved.model.blocks import Block, Part, Parts
from pifon.methods.solved.model.one_channel import OneChannel
from pifon.methods.solved.options import SolvedOptions
from pifon.preprocess.tools.polynomials import robust_fit, smooth_basis

_CORRECTED = 2  # the degree of the polynomials by which the fit may correct the model
_MAPPED = 4  # the degree of the polynomial by which a coarse B1+ map corrects it before the fit


class InBody(OneChannel):
    """A scan with one transmit channel, of the body below the neck.

    On the boundary, the data give the mean phase of B1+ and B1−. The full-wave model gives their
    magnitudes, and how the phase splits between them. A B1+ map replaces the model's magnitude of
    the field that the map shows.
    """

    def __init__(self, scan: Measurement, box: Box, options: SolvedOptions) -> None:
        super().__init__(scan, box, options)
        phase, count = self.start.mended_phase, len(self.bores)
        logs, axial = (each[:count] for each in body_fields(scan, phase, self.typical[1]))
        sizes, split = logs.real, logs.imag - logs.imag.mean(0)
        self.sides = torch.tensor([[1.0], [-1.0]])[:count]  # the sign of each field's asymmetry
        self.anchor = 0.0  # that sign for the field that the B1+ map shows, or 0 without a map
        if self.has_b1_map:
            sizes = self._with_measured(sizes)
        self.shapes = np.exp(sizes + 1j * split).astype(np.complex64)
        self.first_fields = (self.shapes * np.exp(1j * phase)).astype(np.complex64)

        scales = np.mean(self.first_fields * np.exp(-logs), 1) * self.sides.numpy()[:, 0]
        across = scan.grid.affine[0, :3] / scan.grid.spacing  # the scanner's x
        self.fluxes = [
            flux_of(self.lattice, bore, across, scale * each)
            for bore, scale, each in zip(self.bores, scales, axial, strict=True)
        ]
        patterns = smooth_basis(self.lattice.positions, _CORRECTED).T[1:]
        corrected: list[Part] = ["asymmetry", "split"] if scan.transceive else []
        corrected += [] if self.has_b1_map else ["boundary_magnitude"]
        for part in corrected:
            self.blocks.append(Block(f"model's {part}", part, patterns, options.priors.body_model))

    def _with_measured(self, sizes: np.ndarray) -> np.ndarray:
        """Correct the model's ln |B| by the B1+ map. With mirrored axes, that map shows B1−."""
        samples, measured = self.start.samples, np.log(self.start.magnitude)
        shown = int(np.argmin(np.std(measured - sizes, 1)))
        self.anchor = float(self.sides[shown])
        if samples is not None:
            basis = smooth_basis(self.lattice.positions, _MAPPED)
            lacking = np.log(samples.values / self.start.scale) - samples.averaging @ sizes[shown]
            measured = sizes[shown] + basis @ robust_fit(samples.averaging @ basis, lacking)
        sizes = sizes + np.median(measured - sizes[shown])
        sizes[shown] = measured
        return np.asarray(sizes)

    def equations(self, parts: Parts) -> list[Equation]:
        return self._with_fluxes(self.fluxes)

    def boundary(self, parts: Parts, eps_c: Tensor) -> Tensor:
        at_edge = {name: values[self.edge] for name, values in parts.items()}
        phase = tensor(self.start.mended_phase[self.edge]) - at_edge["phase"]
        phases = phase + at_edge["boundary_phase"] + self.sides * at_edge["split"]
        logs = at_edge["boundary_magnitude"] + (self.sides - self.anchor) * at_edge["asymmetry"]
        return torch.from_numpy(self.shapes[:, self.edge]) * torch.polar(logs.exp(), phases)
