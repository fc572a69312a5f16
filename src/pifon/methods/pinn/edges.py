"""Taking the blur out of the EP Net's interfaces.

The B1+ Net cannot kink, so the EP Net spreads each interface over a few voxels. A point on a narrow
rise between two plateaus therefore gets the properties of the plateau that it is closer to. Wider
rises, and slopes that do not level off, stay as they are.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from pifon.methods.pinn.recipe import TUNING
from pifon.physics.jet import Jet

_SAMPLES = 10  # along an edge's normal, to either side of a point


def sharpened(medium: Callable[[Tensor], Tensor], at: Jet, points: Tensor, widest: float) -> Tensor:
    """Turn the narrow edges of a smooth medium into steps.

    Args:
        medium: A function from scaled points (n, dim) to the scaled properties (n, outputs).
        at: The values and gradients of `medium` at `points`.
        points: Scaled positions (points, dim).
        widest: The width of the widest edge to sharpen, in the unit of `points`. An edge's width
            is its height over its steepest slope.

    Returns:
        The sharpened properties (points, outputs).
    """
    slopes, leading = at.gradient.norm(dim=0).max(1)  # the property that changes most
    on_slope = torch.nonzero(slopes * widest > TUNING.least_edge)[:, 0]
    rows = torch.arange(len(on_slope))
    leading = leading[on_slope]
    normals = at.gradient[:, on_slope, leading].T / slopes[on_slope, None]
    step = TUNING.edge_reach * widest / _SAMPLES
    offsets = step * torch.arange(-_SAMPLES, _SAMPLES + 1).to(points)
    line = points[on_slope, None] + offsets[:, None] * normals[:, None]
    profiles = medium(line.flatten(0, 1)).view(*line.shape[:2], at.value.shape[1])
    heights = profiles[rows, :, leading]

    rises = heights.diff(dim=1)
    steepest = rises.amax(1)
    is_rising = rises > TUNING.plateau * steepest[:, None]
    # Between two edges that lie close, the slope only slackens.
    valley = torch.minimum(rises[:, :-2], rises[:, 2:]).minimum(TUNING.valley * steepest[:, None])
    is_rising[:, 1:-1] &= rises[:, 1:-1] > valley
    below = is_rising[:, :_SAMPLES].flip(1).cumprod(1).sum(1)
    above = is_rising[:, _SAMPLES:].cumprod(1).sum(1)
    low, high = heights[rows, _SAMPLES - below], heights[rows, _SAMPLES + above]
    is_edge = (below < _SAMPLES) & (above < _SAMPLES) & (step * (high - low) < widest * steepest)
    nearer = torch.where(heights[:, _SAMPLES] > (low + high) / 2, above, -below)
    return at.value.index_put((on_slope,), profiles[rows, _SAMPLES + nearer * is_edge])
