"""L-BFGS (Liu and Nocedal 1989), with a preconditioner: SciPy's and PyTorch's take none."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

from torch import Tensor

from pifon.data.errors import ConvergenceError

_MEMORY = 10
_SUFFICIENT = 1e-3  # Armijo's share of the expected decrease
_SHORTENINGS = 6

Extra = TypeVar("Extra")


class Point(NamedTuple, Generic[Extra]):
    """A point `x` with the objective's value and gradient there."""

    x: Tensor
    loss: float
    gradient: Tensor
    extra: Extra  # the objective's other results, which warm-start it at a nearby point


def descend(
    objective: Callable[[Tensor, Extra], Point[Extra]],
    point: Point[Extra],
    precondition: Callable[[Tensor], Tensor],
    scale: float = 0.5,
) -> Iterator[Point[Extra]]:
    """Yield points with an ever lower loss, until the line search finds no lower point.

    Args:
        objective: Evaluates a position, given the `extra` of a nearby point.
        point: The point at which to start.
        precondition: Applies an approximation of the inverse Hessian.
        scale: The factor of the preconditioner in the first step.
    """
    pairs: deque[tuple[Tensor, Tensor, float]] = deque(maxlen=_MEMORY)
    while True:
        direction, shares = -point.gradient, []
        for step, change, curvature in reversed(pairs):
            shares.append(float(step @ direction) / curvature)
            direction.sub_(change, alpha=shares[-1])
        direction = scale * precondition(direction)
        for (step, change, curvature), share in zip(pairs, reversed(shares), strict=True):
            direction.add_(step, alpha=share - float(change @ direction) / curvature)

        lower = _search(objective, point, direction)
        if lower is None:
            return
        step, change = lower.x - point.x, lower.gradient - point.gradient
        if (curvature := float(step @ change)) > 0:
            pairs.append((step, change, curvature))
            scale = curvature / float(change @ precondition(change))
        point = lower
        yield point


def _search(
    objective: Callable[[Tensor, Extra], Point[Extra]], start: Point[Extra], direction: Tensor
) -> Point[Extra] | None:
    """Shorten the step along `direction` until the loss falls enough, or else return None.

    A step for which the field's solver does not converge counts as too long.
    """
    slope = float(start.gradient @ direction)
    if not slope < 0:
        return None
    length, is_checked = 1.0, False
    for _ in range(_SHORTENINGS):
        try:
            trial = objective(start.x + length * direction, start.extra)
        except ConvergenceError:
            length /= 4
            continue
        if trial.loss > start.loss and not is_checked:
            # The rough solve after a long step may have put the start's loss too low.
            start, is_checked = objective(start.x, start.extra), True
        if trial.loss <= start.loss + _SUFFICIENT * length * slope:
            return trial
        excess = trial.loss - start.loss - length * slope
        # To the minimum of the parabola through the two points, within reason.
        length *= max(0.1, min(0.5, -length * slope / (2 * excess)))
    return None
