"""The guides' fractions on the fit's grid, as one estimate from all sources.

The first guide gives the tissues. Of each later one, only what the earlier ones do not predict is
kept, and its contrasts are fitted too. So labels say what may be in a voxel, an image corrects how
much, and a guide that is wrong gets no contrast.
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

# The equation's error, mostly for lack of Bz: of a strong contrast, at two standard deviations.
CONTRAST_ERROR = 0.1
_NUDGE = 0.0003  # m
_RIDGE = 1e-4  # of the voxels: each guide's fractions add up to 1, and so are not independent


@dataclass(frozen=True, eq=False)
class Guidance:
    guides: list[Guide]
    outlines: Guide | None  # of the regions
    voxels: Voxels
    motion: np.ndarray  # (4, 4) in m: of all but the scan's own image, beyond their registration

    @cached_property
    def counts(self) -> list[int]:
        """Of each guide's tissues."""
        return [guide.size for guide in self.guides] or [0]

    @cached_property
    def fractions(self) -> Tensor:
        """(tissues of all guides, voxels)."""
        rows = side_by_side(
            lambda each: each.moved(self.motion).fractions(self.voxels), self.guides
        )
        return tensor(np.vstack([np.zeros((0, self.voxels.mask.sum()), np.float32), *rows]))

    @cached_property
    def fat(self) -> Tensor:
        """Each voxel's share of fat, which is zero without a map of it."""
        if not self.guides or self.guides[0].fat is None:
            return torch.zeros(int(self.voxels.mask.sum()))
        return self.fractions[self.counts[0] - 1]

    def lean(self, values: Tensor) -> Tensor:
        """Select the values of the voxels that are not mostly fat, if there are any."""
        return values[is_lean] if (is_lean := self.fat < 0.5).any() else values

    @cached_property
    def members(self) -> Tensor:
        """(compartments, voxels): 1 where the voxel lies in it."""
        numbers = compartments(self.voxels.mask)[self.voxels.mask]
        return tensor(np.unique(numbers)[:, None] == numbers)

    def _centred(self) -> Tensor:
        """The fractions less their mean in each compartment, which has a level of its own."""
        means = self.fractions @ self.members.T / self.members.sum(1)
        return self.fractions - means @ self.members

    @cached_property
    def body_shares(self) -> Tensor:
        """Of each of the first guide's tissues."""
        return self.fractions[: self.counts[0]].mean(1)

    @cached_property
    def unmixing(self) -> Tensor:
        """Takes from each guide's fractions what the earlier guides predict of them."""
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
        """What a unit contrast of each tissue adds to the voxels. Each has a mean of zero."""
        return self.unmixing @ self._centred()

    @cached_property
    def materials(self) -> Tensor:
        """What may have a permittivity of its own: the first guide's tissues, and compartments."""
        members = self.members - self.members.mean(1, keepdim=True)
        tissues = self.features[: self.counts[0]]
        return torch.cat([tissues, members]) if members.any() else tissues

    @cached_property
    def regions(self) -> sparse.csr_array:
        """(regions, voxels): the share of each voxel that lies in each."""
        shares = self.outlines.moved(self.motion).shares(self.voxels) if self.outlines else ()
        none = sparse.csr_array((0, self.voxels.mask.sum()), dtype=np.float32)
        return sparse.vstack([none, *(sparse.csr_array(row[None]) for row in shares)], "csr")

    def mixed(self, conductivity: Tensor) -> Tensor:
        """The relative variance of σ within each voxel, by the reference, or the first guide."""
        sources = [guide.source for guide in self.guides]
        finest = sources.index("reference") if "reference" in sources else 0
        fractions = self.fractions.split(self.counts)[finest]
        values = tissue_means(fractions, conductivity).clamp(min=0.3)
        return (values**2 @ fractions / (values @ fractions).clamp(min=0.1) ** 2 - 1).clamp(0, 2)

    @cached_property
    def _points(self) -> np.ndarray:
        return apply_affine(self.voxels.affine, np.argwhere(self.voxels.mask))

    @cached_property
    def _radius(self) -> float:
        return float(np.sqrt(self._points.var(0).sum()))

    def slopes(self, coefficients: Tensor) -> Tensor:
        """(6, voxels): how the map of these `coefficients` changes with each part of a `step`."""
        values = (coefficients @ self.unmixing).split(self.counts)
        none = np.zeros((3, len(self._points)), np.float32)
        gradient = sum(side_by_side(self._gradient, self.guides, values), none)
        arms = (self._points - self._points.mean(0)).T / self._radius
        return tensor(np.vstack([gradient, np.cross(arms, gradient, axis=0)]))

    def _gradient(self, guide: Guide, values: Tensor) -> np.ndarray:
        """(3, voxels): of the map of one guide's `values`, by a shift of that guide."""
        gradient = np.zeros((3, len(self._points)), np.float32)
        if guide.is_movable:
            image = guide.painted(values.numpy())
            affine = self.motion @ guide.affine
            means = self.voxels.averager(affine)
            for axis, nudge in enumerate(_NUDGE * np.linalg.inv(affine[:3, :3]).T):
                gradient[axis] = (means(image, nudge) - means(image, -nudge)) / (2 * _NUDGE)
        return gradient * (1 - guide.fat_in(self.voxels))

    def stepped(self, step: np.ndarray) -> np.ndarray:
        """The motion after a shift, and a turn that moves a typical voxel so far. Both in m."""
        turn = Rotation.from_rotvec(step[3:] / self._radius)
        centre = self._points.mean(0)
        return from_matvec(turn.as_matrix(), centre - turn.apply(centre) + step[:3]) @ self.motion

    def shift(self, unit: Any = 1.0) -> tuple[np.ndarray, float]:
        """By the `motion`, where the first guide has contrast: the mean, and the RMS."""
        moves = (apply_affine(self.motion, self._points) - self._points) / unit
        weights = self.features[: self.counts[0]].square().sum(0).numpy() + 1e-9
        squares = np.average(np.sum(moves**2, 1), weights=weights)
        return np.average(moves, 0, weights), float(np.sqrt(squares))

    def settled(self) -> np.ndarray:
        """The `motion`. Guides that were drawn on the scan's voxels stay, unless plainly off."""
        movable = [guide.affine for guide in self.guides if guide.is_movable]
        if not all(is_reordering(np.linalg.solve(a, self.voxels.affine).round(6)) for a in movable):
            return self.motion
        voxels = self.shift(unit=np.linalg.norm(self.voxels.affine[:3, :3], axis=0))[1]
        return fractional_matrix_power(self.motion, float(gate(voxels, 0.5))).real

    def beyond_error(self, coefficients: Tensor) -> Tensor:
        """The later guides' contrasts, but for any that adds less than the equation errs by."""
        each, features = coefficients.split(self.counts), self.features.split(self.counts)
        sizes = torch.stack([(c @ f).std() for c, f in zip(each, features, strict=True)])
        kept = gate(sizes, 1.5 * CONTRAST_ERROR * sizes.norm())
        return (coefficients * kept.repeat_interleave(torch.tensor(self.counts)))[self.counts[0] :]


def gate(size: Any, error: Any) -> Any:
    """From 0 for what is well within an `error` of the model, to 1 for what is well beyond."""
    return size**4 / (size**4 + error**4 + 1e-30)


def tissue_means(fractions: Tensor, conductivity: Tensor) -> Tensor:
    """The tissues' values that come closest to a map. One voxel at its mean steadies rare ones."""
    normal = (fractions @ fractions.T).double() + torch.eye(len(fractions))
    return torch.linalg.solve(
        normal, (fractions @ conductivity + conductivity.mean()).double()
    ).float()
