"""The settings of a PIFON run, and how its losses and its rate change from step to step."""

import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BeforeValidator, Field, NonNegativeFloat, PositiveFloat, PositiveInt

from pifon.data.options import Fraction, Options


class Balance(NamedTuple):
    """Between the terms of the loss. One serves every phantom."""

    residual: float  # weights for each unit of `Scales.uncertainty`
    variation: float
    # Where the properties have a slope above `edge_slope`, the residual counts less by its square,
    # up to `most_relief`, and the variation by a power of that.
    edge_slope: float = 0.15
    most_relief: float = 1000.0
    variation_relief: float = 0.7
    easing: float = 1.0  # the power of `Schedule.easing` that is in force


# The generalized residual grows with an edge's slope, and the simplified one only with its height.
BALANCES = {
    "generalized": Balance(20.0, 0.14),
    "simplified": Balance(40.0, 0.24, edge_slope=0.1, most_relief=70.0, variation_relief=0.6),
}
# Of the generalized equation for one complex field. Its interface term would fit the noise with
# edges of its own making, so the variation sets in early; and weak data get no edges at all.
BOLD, CAUTIOUS = Balance(40.0, 0.1, easing=1 / 3), Balance(80.0, 0.05, easing=1 / 3)


class ForChannels(NamedTuple):
    """All that differs with several transmit channels, besides `Schedule.array_steps`."""

    balance: Balance = Balance(40.0, 0.16)
    # The share of the steps for which their common phase stays as first estimated. A B1+ Net that
    # fits poorly would flatten it, and so lower σ.
    common_phase_held: float = 0.35
    # Factors:
    width: float = 1.5  # of the B1+ Net
    stretch: float = 2.0  # of the EP Net's input
    collocation: float = 1.5  # points in a batch
    measured: float = 0.5  # voxels in a batch, each of which has all the channels
    edge: float = 1.25  # the widest that is sharpened
    corner: float = 0.33  # of the variation


CHANNELS = ForChannels()


@dataclass(frozen=True)
class Tuning:
    """Chosen on the paper's phantoms and the benchmark's tuning seeds. Lengths are in 1/k."""

    variation_rounding: float = 0.01  # of the total variation's kink at zero slope

    warm_up: int = 30  # steps
    decay_share: float = 0.7  # of the steps, at whose end the learning rate is zero
    easing_share: float = 0.7  # of the steps, after which the variation has its whole weight
    soap_refresh: int = 30  # steps between updates of the optimiser's eigenbases

    # The outputs' size at first, over Xavier's: a smooth field, and a nearly uniform medium.
    b1_start: float = 0.3
    ep_start: float = 0.1
    least_extent: float = 1.5  # a smaller body is stretched to this, to have features of its size
    ep_stretch: float = 2.0  # properties change faster than the field
    bin_side: float = 0.12  # over this the field bends by well under a thousandth

    relief_shares: tuple[float, float] = (0.5, 0.7)  # of the steps, over which the relief sets in

    # Of the noise in a unit volume over the signal's spread: edges form freely below the first,
    # and not beyond the second.
    bold: tuple[float, float] = (0.01, 0.02)

    # An edge is sharpened if it is narrower than this, and than so many voxels.
    widest_edge: tuple[float, float] = (0.8, 6.0)
    edge_reach: float = 2.0  # times that width, within which both its plateaus must begin
    plateau: float = 0.07  # of the edge's steepest slope
    valley: float = 0.3  # the same, for a slope that rises again

    # In units of the typical |εc|:
    least_edge: float = 0.005
    bound_sharpness: float = 10.0  # of the softplus that bounds the properties
    deepest: float = 0.6  # below a bound, beyond which the EP Net's output is pushed back
    least_start: float = 0.05  # above the bounds, where the softplus still has a slope
    least_conductivity: float = 0.01  # the phase-only equation divides by σ


TUNING = Tuning()


class Net(Options):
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
        """Their interfaces are all that fixes a small inclusion's share of the common phase."""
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
        return step >= self.data_only * self.steps

    def relief(self, step: int) -> float:
        """How far the equation is eased at the edges, from 0 to 1. They must form first."""
        start, end = TUNING.relief_shares
        return self.relieve_edges * min(1, max(0, (step / self.steps - start) / (end - start))) ** 2

    def easing(self, step: int) -> float:
        """The share of the variation's weight that is in force.

        At full weight from the start, an inclusion is flattened before its edge can form.
        """
        return self.variation_start ** max(0, 1 - step / (TUNING.easing_share * self.steps))


def balance_at(boldness: float, dimensions: int) -> Balance:
    pairs = zip(CAUTIOUS, BOLD, strict=True)
    found = Balance(*(cautious ** (1 - boldness) * bold**boldness for cautious, bold in pairs))
    # A compartment's edge over its size is dimensions / radius. So a disc is kept as a ball is.
    return found._replace(variation=found.variation * 3 / dimensions)
