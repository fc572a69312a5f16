"""The weighted mean over about a centimetre, which separates an image's detail from the rest."""

from torch import Tensor

from pifon.field.box import Box, Bumps

_SPACING = 0.012  # m between the bumps over which the mean is taken


class LocalMean:
    """The weighted local mean, and the operator D = 1 − mean.

    D removes nearly all of a field that depends on its boundary values.
    """

    def __init__(self, box: Box, weights: Tensor) -> None:
        self.weights, self.bumps = weights, Bumps(box, _SPACING)
        self.total_weight = self.bumps.blurred(weights).clamp(min=1e-6)

    def of(self, values: Tensor) -> Tensor:
        """Compute the local mean of the `values`, which run over the body's voxels."""
        return self.bumps.blurred(self.weights * values) / self.total_weight

    def detail(self, values: Tensor) -> Tensor:
        """Apply D, which subtracts the local mean from the `values`."""
        return values - self.of(values)

    def detail_transposed(self, values: Tensor) -> Tensor:
        """Apply Dᵀ, the transpose of `detail`."""
        return values - self.weights * self.bumps.blurred(values / self.total_weight)
