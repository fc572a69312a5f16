"""The tissue fractions of all guides on the fit's grid, combined into one estimate.

A guide is an input that shows the anatomy: the labels, the anatomical image or the magnitude image.
The first guide gives the tissues. Of each later guide, only the part that the earlier guides do not
predict is kept, and its contrasts are fitted too. So labels say what may be in a voxel, an image
corrects how much, and a guide that is wrong gets no contrast.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from nibabel.affines import apply_affine, from_matvec
from scipy import sparse
from scipy.linalg import fractional_matrix_power
from scipy.spatial.transform import Rotation
from torch import Tensor

from pifon.data.grid import is_reordering
from pifon.field.linear import tensor
from pifon.field.threads import side_by_side
from pifon.preprocess.anatomy.fractions import Guide
from pifon.preprocess.tools.averaging import Voxels
from pifon.preprocess.tools.compartments import compartments

# The equation's error as a share of a strong contrast, at two standard deviations. It arises mostly
# because Bz is not known.
CONTRAST_ERROR = 0.1
_NUDGE = 0.0003  # m: the step of the finite differences
_RIDGE = 1e-4  # of the voxels: each guide's fractions add up to 1, and so are not independent


@dataclass(frozen=True, eq=False)
class Guidance:
    """The guides and the user's regions, moved by `motion` and averaged over the `voxels`."""

    guides: list[Guide]
    outlines: Guide | None  # of the user's regions
    voxels: Voxels
    motion: np.ndarray  # (4, 4) in m: of the labels, anatomical image and regions, once registered

    @cached_property
    def counts(self) -> list[int]:
        """The number of tissues in each guide."""
        return [guide.size for guide in self.guides] or [0]

    @cached_property
    def fractions(self) -> Tensor:
        """The share of each tissue in each voxel, as (tissues of all guides, voxels)."""
        rows = side_by_side(
            lambda each: each.moved(self.motion).fractions(self.voxels), self.guides
        )
        return tensor(np.vstack([np.zeros((0, self.voxels.mask.sum()), np.float32), *rows]))

    @cached_property
    def fat(self) -> Tensor:
        """Each voxel's share of fat, which is zero if no fat fraction was given."""
        if not self.guides or self.guides[0].fat is None:
            return torch.zeros(int(self.voxels.mask.sum()))
        return self.fractions[self.counts[0] - 1]

    def lean(self, values: Tensor) -> Tensor:
        """Select the values of the voxels that are not mostly fat, or all if every voxel is."""
        return values[is_lean] if (is_lean := self.fat < 0.5).any() else values

    @cached_property
    def members(self) -> Tensor:
        """An array (compartments, voxels) that is 1 where the voxel lies in the compartment."""
        numbers = compartments(self.voxels.mask)[self.voxels.mask]
        return tensor(np.unique(numbers)[:, None] == numbers)

    def _centred(self) -> Tensor:
        """Subtract from the fractions their mean in each compartment, which has its own level."""
        means = self.fractions @ self.members.T / self.members.sum(1)
        return self.fractions - means @ self.members

    @cached_property
    def body_shares(self) -> Tensor:
        """The share of the body that each tissue of the first guide fills."""
        return self.fractions[: self.counts[0]].mean(1)

    @cached_property
    def unmixing(self) -> Tensor:
        """The matrix that removes from each guide's fractions what earlier guides predict."""
        size, centred = len(self.fractions), self._centred()
        gram = (centred @ centred.T).double() / centred.shape[1] + _RIDGE * torch.eye(size)
        unmixing = torch.eye(size)
        ends = np.cumsum(self.counts).tolist()
        for first, last in pairwise(ends):
            predicted = torch.linalg.solve(gram[:first, :first], gram[:first, first:last])
            unmixing[first:last, :first] = -predicted.T
        return unmixing

    @cached_property
    def features(self) -> Tensor:
        """What a unit contrast of each tissue adds, as (tissues, voxels). Rows have zero mean."""
        return self.unmixing @ self._centred()

    @cached_property
    def materials(self) -> Tensor:
        """The patterns with their own εr: the first guide's tissues, and the compartments."""
        members = self.members - self.members.mean(1, keepdim=True)
        tissues = self.features[: self.counts[0]]
        return torch.cat([tissues, members]) if members.any() else tissues

    @cached_property
    def regions(self) -> sparse.csr_array:
        """The share of each voxel that lies in each region, as (regions, voxels)."""
        shares = self.outlines.moved(self.motion).shares(self.voxels) if self.outlines else ()
        none = sparse.csr_array((0, self.voxels.mask.sum()), dtype=np.float32)
        return sparse.vstack([none, *(sparse.csr_array(row[None]) for row in shares)], "csr")

    def mixed(self, conductivity: Tensor) -> Tensor:
        """Estimate the relative variance of σ within each voxel, from the tissues that share it.

        The tissues are those of the anatomical image if there is one, or else those of the first
        guide. `conductivity` is σ over σ̄ in each voxel.
        """
        sources = [guide.source for guide in self.guides]
        finest = sources.index("reference") if "reference" in sources else 0
        fractions = self.fractions.split(self.counts)[finest]
        values = tissue_means(fractions, conductivity).clamp(min=0.3)
        return (values**2 @ fractions / (values @ fractions).clamp(min=0.1) ** 2 - 1).clamp(0, 2)

    @cached_property
    def _points(self) -> np.ndarray:
        """The voxels' positions in m, as (voxels, 3)."""
        return apply_affine(self.voxels.affine, np.argwhere(self.voxels.mask))

    @cached_property
    def _radius(self) -> float:
        """The RMS distance of the voxels from their centroid, in m."""
        return float(np.sqrt(self._points.var(0).sum()))

    def slopes(self, coefficients: Tensor) -> Tensor:
        """Differentiate the map of σ over σ̄ by a rigid motion of the guides.

        Args:
            coefficients: (tissues of all guides,) the weight of each of the `features` in the map.

        Returns:
            (6, voxels) in 1/m, with a row for each component of the step that `stepped` takes.
        """
        values = (coefficients @ self.unmixing).split(self.counts)
        none = np.zeros((3, len(self._points)), np.float32)
        gradient = sum(side_by_side(self._gradient, self.guides, values), none)
        arms = (self._points - self._points.mean(0)).T / self._radius
        return tensor(np.vstack([gradient, np.cross(arms, gradient, axis=0)]))

    def _gradient(self, guide: Guide, values: Tensor) -> np.ndarray:
        """Differentiate the map of one guide's tissue `values` by its shift, as (3, voxels)."""
        gradient = np.zeros((3, len(self._points)), np.float32)
        if guide.is_movable:
            image = guide.painted(values.numpy())
            affine = self.motion @ guide.affine
            means = self.voxels.averager(affine)
            for axis, nudge in enumerate(_NUDGE * np.linalg.inv(affine[:3, :3]).T):
                gradient[axis] = (means(image, nudge) - means(image, -nudge)) / (2 * _NUDGE)
        return gradient * (1 - guide.fat_in(self.voxels))

    def stepped(self, step: np.ndarray) -> np.ndarray:
        """Return the (4, 4) `motion` after a further rigid step.

        Args:
            step: (6,) in m: a shift, and then a rotation vector. The length of that vector is the
                distance by which the rotation moves a typical voxel.
        """
        turn = Rotation.from_rotvec(step[3:] / self._radius)
        centre = self._points.mean(0)
        return from_matvec(turn.as_matrix(), centre - turn.apply(centre) + step[:3]) @ self.motion

    def shift(self, unit: Any = 1.0) -> tuple[np.ndarray, float]:
        """Measure how far the `motion` moves the voxels in which the first guide has contrast.

        Args:
            unit: The unit of the result in m, as one number or as one for each axis.

        Returns:
            The mean displacement (3,), and the RMS length of the displacements.
        """
        moves = (apply_affine(self.motion, self._points) - self._points) / unit
        weights = self.features[: self.counts[0]].square().sum(0).numpy() + 1e-9
        squares = np.average(np.sum(moves**2, 1), weights=weights)
        return np.average(moves, 0, weights), float(np.sqrt(squares))

    def settled(self) -> np.ndarray:
        """Return the motion that is kept once the guides' place has been fitted.

        Guides that were drawn on the scan's own voxels stay where they were, unless the fit has
        moved them by about half a voxel or more.
        """
        movable = [guide.affine for guide in self.guides if guide.is_movable]
        if not all(is_reordering(np.linalg.solve(a, self.voxels.affine).round(6)) for a in movable):
            return self.motion
        voxels = self.shift(unit=np.linalg.norm(self.voxels.affine[:3, :3], axis=0))[1]
        return fractional_matrix_power(self.motion, float(gate(voxels, 0.5))).real

    def beyond_error(self, coefficients: Tensor) -> Tensor:
        """Return the contrasts of the later guides, keeping only what exceeds the model's error.

        The contrasts of a guide fade to zero if it adds less to the map than the equation's error.
        """
        each, features = coefficients.split(self.counts), self.features.split(self.counts)
        sizes = torch.stack([(c @ f).std() for c, f in zip(each, features, strict=True)])
        kept = gate(sizes, 1.5 * CONTRAST_ERROR * sizes.norm())
        return (coefficients * kept.repeat_interleave(torch.tensor(self.counts)))[self.counts[0] :]


def gate(size: Any, error: Any) -> Any:
    """Compute a smooth step from 0, for a `size` well below the `error`, to 1 well above it."""
    return size**4 / (size**4 + error**4 + 1e-30)


def tissue_means(fractions: Tensor, conductivity: Tensor) -> Tensor:
    """Fit one value for each tissue to a map, by least squares.

    Each tissue gets one imaginary voxel with the map's mean, which steadies rare tissues.

    Args:
        fractions: (tissues, voxels) the share of each tissue in each voxel.
        conductivity: (voxels,) the map, in any unit. The result has the same unit.
    """
    normal = (fractions @ fractions.T).double() + torch.eye(len(fractions))
    return torch.linalg.solve(
        normal, (fractions @ conductivity + conductivity.mean()).double()
    ).float()
