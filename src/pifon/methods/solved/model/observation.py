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
    """All that depends on the kind of scan. The fit knows it only through this."""

    terms: list[DataTerm]
    blocks: list[Unknowns]  # the scan's nuisances
    first_fields: np.ndarray  # (fields, voxels): where the first solve starts
    first_weights: list[Tensor]  # of each residual, without the outliers that need no model
    typical: tuple[float, float]  # σ in S/m and εr, where the fit starts
    has_b1_map: bool
    has_b1_in_every_voxel: bool  # in every voxel, so that εr can have a map of its own
    ramp: np.ndarray | None = None  # see `Gauge`; None if the scan can have none
    turning: complex = 1j  # how ln B on the boundary falls with the part `phase`

    @abstractmethod
    def equations(self, parts: Parts) -> list[Equation]:
        """Give the equation of each field, or the one that all share."""

    @abstractmethod
    def boundary(self, parts: Parts, eps_c: Tensor) -> Tensor:
        """Compute the fields on the boundary, as (fields, voxels of the boundary)."""

    @abstractmethod
    def denoised(self, parts: Parts, fields: Tensor, errors: list[Errors]) -> np.ndarray:
        """Put the model's detail on the data's smooth part: B1+, or its phase alone."""

    @property
    def residual_terms(self) -> list[DataTerm]:
        """The term that each residual belongs to."""
        return [term for term in self.terms for _ in term.weights]

    @property
    def signal_weights(self) -> list[Tensor]:
        return [weights for term in self.terms for weights in term.weights]

    def residuals(self, parts: Parts, fields: Tensor) -> list[Tensor]:
        return [residual for term in self.terms for residual in term.residuals(parts, fields)]

    def of_voxels(self, of_residuals: list[Tensor]) -> Tensor:
        """Give each voxel one weight, which is the mean over the first term's residuals."""
        return torch.stack(of_residuals[: len(self.terms[0].weights)]).mean(0)
