"""How a scan observes the medium: its fields, their boundary values, and its data terms."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from pifon.field.equation import Equation
from pifon.methods.solved.model.blocks import Parts, Unknowns
from pifon.methods.solved.model.terms import DataTerm
from pifon.methods.solved.noise.errors import Errors


class Observation(ABC):
    """Everything that depends on the kind of scan. The fit sees the scan through this class."""

    terms: list[DataTerm]
    blocks: list[Unknowns]  # the scan's nuisances
    first_fields: np.ndarray  # (fields, voxels): where the first solve starts
    first_weights: list[Tensor]  # of each residual, lowered for outliers that show before the fit
    typical: tuple[float, float]  # σ in S/m and εr, where the fit starts
    has_b1_map: bool
    has_b1_in_every_voxel: bool  # if so, εr can have a map of its own
    ramp: np.ndarray | None = None  # see `Gauge`; None if the scan can have none
    turning: complex = 1j  # ln B on the boundary falls by this factor times the part `phase`

    @abstractmethod
    def equations(self, parts: Parts) -> list[Equation]:
        """Build the equation of each field, or a single equation that all fields share."""

    @abstractmethod
    def boundary(self, parts: Parts, eps_c: Tensor) -> Tensor:
        """Compute the fields on the boundary, as (fields, voxels of the boundary)."""

    @abstractmethod
    def denoised(self, parts: Parts, fields: Tensor, errors: list[Errors]) -> np.ndarray:
        """Compute the denoised B1+, or only its phase in rad if there is no B1+ map.

        The result is the smooth part of the data plus the fine detail of the model.
        """

    @property
    def residual_terms(self) -> list[DataTerm]:
        """The term that each residual belongs to."""
        return [term for term in self.terms for _ in term.weights]

    @property
    def signal_weights(self) -> list[Tensor]:
        """The weights of each residual's voxels, from the signal's strength alone."""
        return [weights for term in self.terms for weights in term.weights]

    def residuals(self, parts: Parts, fields: Tensor) -> list[Tensor]:
        """Compute the model less the data for all terms, from the `fields` (fields, voxels)."""
        return [residual for term in self.terms for residual in term.residuals(parts, fields)]

    def of_voxels(self, of_residuals: list[Tensor]) -> Tensor:
        """Average the weights of the first term's residuals, to give each voxel one weight."""
        return torch.stack(of_residuals[: len(self.terms[0].weights)]).mean(0)
