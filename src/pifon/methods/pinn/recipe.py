"""The settings of a PIFON run, and how its losses and its rate change from step to step."""

import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BeforeValidator, Field, NonNegativeFloat, PositiveFloat, PositiveInt

from pifon.data.options import Fraction, Options


class Balance(NamedTuple):
    """The relative weights of the loss's terms. The same values serve every phantom."""

    residual: float  # weights for each unit of `Scales.uncertainty`
    variation: float
    # At an edge of the properties, the residual is divided by 1 + (slope / edge_slope)², but at
    # most by `most_relief`. The variation is divided by that factor to the `variation_relief`.
    edge_slope: float = 0.15
    most_relief: float = 1000.0
    variation_relief: float = 0.7
    easing: float = 1.0  # the power of `Schedule.easing` that is in force


# At an edge, the generalized residual grows with the slope, the simplified only with the height.
BALANCES = {
    "generalized": Balance(20.0, 0.14),
    "simplified": Balance(40.0, 0.24, edge_slope=0.1, most_relief=70.0, variation_relief=0.6),
}
# The weights of the generalized equation for one complex field. Its interface term would fit the
# noise with false edges, so the variation sets in early, and weak data get no edges at all.
STRONG_DATA, WEAK_DATA = Balance(40.0, 0.1, easing=1 / 3), Balance(80.0, 0.05, easing=1 / 3)


class ForChannels(NamedTuple):
    """The settings that differ with several transmit channels, besides `Schedule.array_steps`."""

    balance: Balance = Balance(40.0, 0.16)
    # The share of the steps for which their common phase stays as first estimated. A B1+ Net that
    # fits poorly would flatten it, and so lower σ.
    common_phase_held: float = 0.35
    # Factors on the settings for one channel:
    width: float = 1.5  # of the B1+ Net
    stretch: float = 2.0  # of the EP Net's input
    collocation: float = 1.5  # points in a batch
    measured: float = 0.5  # voxels in a batch, each of which has all the channels
    edge: float = 1.25  # of the widest edge that is sharpened
    corner: float = 0.33  # of the variation


CHANNELS = ForChannels()


@dataclass(frozen=True)
class Tuning:
    """Constants that were chosen on the paper's phantoms and the benchmark's tuning seeds.

    Lengths are in units of 1/k, where k is the wavenumber in the typical medium.
    """

    variation_rounding: float = 0.01  # of the total variation's kink at zero slope

    warm_up: int = 30  # steps
    decay_share: float = 0.7  # of the steps, at whose end the learning rate is zero
    easing_share: float = 0.7  # of the steps, after which the variation has its whole weight
    soap_refresh: int = 30  # steps between updates of the optimiser's eigenbases

    # Factors on Xavier's initial output weights, for a smooth field and a nearly uniform medium.
    b1_start: float = 0.3
    ep_start: float = 0.1
    least_extent: float = 1.5  # a smaller body is stretched to this, to have features of its size
    ep_stretch: float = 2.0  # properties change faster than the field
    bin_side: float = 0.12  # over this the field bends by well under a thousandth

    relief_shares: tuple[float, float] = (0.5, 0.7)  # of the steps, over which the relief sets in

    # Two limits on the noise in a unit volume, relative to the signal's spread. Edges form freely
    # below the first limit, and not at all above the second.
    edge_noise_limits: tuple[float, float] = (0.01, 0.02)

    # An edge is sharpened if it is narrower than the first number in 1/k and the second in voxels.
    widest_edge: tuple[float, float] = (0.8, 6.0)
    edge_reach: float = 2.0  # times that width, within which both its plateaus must begin
    plateau: float = 0.07  # a slope below this share of the edge's steepest slope is a plateau
    valley: float = 0.3  # the same share, for a dip in the slope between two edges

    # In units of the typical |εc|:
    least_edge: float = 0.005
    bound_sharpness: float = 10.0  # of the softplus that bounds the properties
    deepest: float = 0.6  # below a bound, beyond which the EP Net's output is pushed back
    least_start: float = 0.05  # above the bounds, where the softplus still has a slope
    least_conductivity: float = 0.01  # the phase-only equation divides by σ


TUNING = Tuning()


class Net(Options):
    """The size of a built-in sine network, and the scale of its Fourier features."""

    width: int = Field(gt=0, multiple_of=2)
    depth: PositiveInt
    fourier_scale: PositiveFloat | None


def _checked_net(block: Any) -> Any:
    """Check the keys of the built-in network. A network with a `_target_` checks its own."""
    if not isinstance(block, dict) or block.get("_target_"):
        return block
    return Net.model_validate({k: v for k, v in block.items() if k != "_target_"}).model_dump()


NetBlock = Annotated[dict[str, Any], BeforeValidator(_checked_net)]


class Network(Options):
    """The `network` block. conf/network/ explains the keys."""

    units: Literal["dimensionless", "si"]
    bounded: bool
    sharpen: bool = False
    b1: NetBlock
    ep: NetBlock

    def for_channels(self) -> "Network":
        """Widen the built-in B1+ Net for a scan with several transmit channels."""
        if "_target_" in self.b1:
            return self
        width = 2 * round(CHANNELS.width * self.b1["width"] / 2)
        return self.model_copy(update={"b1": self.b1 | {"width": width}})


class Schedule(Options):
    """The `schedule` block. conf/schedule/ explains the keys."""

    steps: PositiveInt
    optimizer: Literal["soap", "adam"]
    learning_rate: PositiveFloat
    decay: Literal["linear", "stepped"]
    measured_batch: PositiveInt | None
    collocation_batch: PositiveInt | None
    jitter: bool
    binning: bool
    rim_weight: PositiveFloat
    data_only: Fraction
    residual_weight: NonNegativeFloat | Literal["auto"]
    residual_corner: PositiveFloat | None
    variation_weight: NonNegativeFloat | Literal["auto"]
    variation_start: float = Field(gt=0, le=1)
    variation_corner: PositiveFloat | None
    relieve_edges: bool = False
    array_steps: PositiveFloat = 1.0
    finishing: NonNegativeFloat = 0.0
    validation: Fraction = 0.0
    loss_weights: dict[str, NonNegativeFloat] = Field(default_factory=dict)

    def for_channels(self) -> "Schedule":
        """Adapt the steps, the batches and the variation to a scan with several channels.

        The equation keeps its full weight at edges, because only the interfaces determine a small
        inclusion's share of the channels' common phase.
        """
        factors = {
            "steps": self.array_steps,
            "measured_batch": CHANNELS.measured,
            "collocation_batch": CHANNELS.collocation,
        }
        changes: dict[str, Any] = {
            key: getattr(self, key) and math.ceil(factor * getattr(self, key))
            for key, factor in factors.items()
        }
        corner = self.variation_corner and CHANNELS.corner * self.variation_corner
        return self.model_copy(
            update=changes | {"variation_corner": corner, "relieve_edges": False}
        )

    def rate_factor(self, step: int) -> float:
        """Give the share of the learning rate that is in force at a step, counted from 0."""
        if self.decay == "stepped":
            return 1 / 10 ** (3 * step // self.steps)
        rising = (step + 1) / TUNING.warm_up
        falling = (1 - step / self.steps) / TUNING.decay_share
        return max(0, min(1, rising, falling))

    def has_physics(self, step: int) -> bool:
        """Tell whether the residual and the variation count at this step, or only the data do."""
        return step >= self.data_only * self.steps

    def relief(self, step: int) -> float:
        """Compute how far the equation's weight is lowered at edges at this step, from 0 to 1.

        It is 0 in the early steps, because the edges must form first.
        """
        start, end = TUNING.relief_shares
        return self.relieve_edges * min(1, max(0, (step / self.steps - start) / (end - start))) ** 2

    def easing(self, step: int) -> float:
        """Compute the share of the variation's weight that is in force at this step.

        At full weight from the start, an inclusion is flattened before its edge can form.
        """
        return self.variation_start ** max(0, 1 - step / (TUNING.easing_share * self.steps))


def balance_at(data_strength: float, dimensions: int) -> Balance:
    """Interpolate the loss weights geometrically between those for weak and for strong data.

    Args:
        data_strength: From 0 for weak data to 1 for strong data. See `Scales.data_strength`.
        dimensions: The number of the grid's axes that have more than one voxel.
    """
    pairs = zip(WEAK_DATA, STRONG_DATA, strict=True)
    found = Balance(
        *(weak ** (1 - data_strength) * strong**data_strength for weak, strong in pairs)
    )
    # A compartment's surface over its volume is dimensions / radius. This factor makes a disc in
    # 2D cost as much as a ball of the same radius in 3D.
    return found._replace(variation=found.variation * 3 / dimensions)
